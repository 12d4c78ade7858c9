"""What is computed from the graph. Nothing here does I/O."""

from typing import TYPE_CHECKING

from .engine import Engine

if TYPE_CHECKING:
    from .centrality.exact import hits, pagerank

__all__ = ["Engine", "hits", "pagerank"]


def __getattr__(name: str) -> object:
    """Import SciPy only for those who use it."""
    if name in ("hits", "pagerank"):
        from .centrality import exact

        return getattr(exact, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
