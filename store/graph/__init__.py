"""The mutable typed graph. Private: `Engine` is the way to it."""

from .adjacency import Changes as Changes
from .graph import Graph as Graph

__all__: list[str] = []
