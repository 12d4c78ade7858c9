"""What is computed from the graph. Nothing here does I/O."""

from .engine import Engine

__all__ = ["Engine"]
