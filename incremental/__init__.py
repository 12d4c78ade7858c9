"""The models that are computed from the graph, and the engines that run them. None does I/O."""

from typing import TYPE_CHECKING

from .engine import Engine

if TYPE_CHECKING:
    from .centrality.exact import hits, pagerank

__all__ = ["Engine", "hits", "pagerank"]


def __getattr__(name: str) -> object:
    """Return `hits` or `pagerank` at first use, so that only their users wait for SciPy."""
    if name in ("hits", "pagerank"):
        from .centrality import exact

        return getattr(exact, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
