"""Reads events from files as people have them."""

from typing import TYPE_CHECKING

from .options import BadRow, FileOptions, FileReport

if TYPE_CHECKING:
    from .reader import EventFile

__all__ = ["BadRow", "EventFile", "FileOptions", "FileReport"]


def __getattr__(name: str) -> object:
    """Import the readers only for those who use them, since every command has the options."""
    if name == "EventFile":
        from .reader import EventFile

        return EventFile
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
