"""The parts that move events: the producer, the worker, file readers and replay."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .kafka.producer import Producer

__all__ = ["Producer"]


def __getattr__(name: str) -> object:
    """Import kafka-python only for those who use it."""
    if name == "Producer":
        from .kafka.producer import Producer

        return Producer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
