"""How many co-views or labels an item keeps. Most items have few viewers, and keep few of either.

The weaker entries of such an item rest on one viewer each, and seldom reach a list. They do for a
user who has seen all the stronger ones, so an item keeps more if a heavy user watches it.
"""

from ..kernels.arrays import scaled_width
from ..kernels.jit import inlined

FULL_WIDTH_EDGES = 24
"""An item with this many edges has rows of the full width."""
VIEWS_PER_EDGE = 6
"""A viewer's history counts as one edge of the item for this many views, if that gives more."""


@inlined
def item_width(edges: int, views: int, least: int, most: int) -> int:
    """Return the width of an item's row, which grows with the square of its edges.

    Args:
        edges: The number of the item's edges.
        views: The number of views in the history of its latest viewer.
        least: The width with no edges.
        most: The full width.
    """
    share = max(edges / FULL_WIDTH_EDGES, views / (VIEWS_PER_EDGE * FULL_WIDTH_EDGES))
    return scaled_width(share * share, least, most)
