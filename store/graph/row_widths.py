"""How many co-views or labels an item keeps. Most items have few viewers, and keep few of either.

The weaker entries of such an item rest on one viewer each, and seldom reach a list. They do for a
user who has seen all the stronger ones, so an item keeps more if a heavy user watches it.
"""

from ..kernels.arrays import scaled_width
from ..kernels.jit import inlined

FULL_WIDTH_VIEWERS = 24
"""An item with this many viewers has rows of the full width."""
VIEWS_PER_VIEWER = 6
"""A history counts as one viewer of the item for this many views, if that gives more."""


@inlined
def item_width(viewers: int, views: int, least: int, most: int) -> int:
    """Return the width of an item's row, which grows with the square of its viewers.

    Args:
        viewers: The number of the item's viewers.
        views: The number of views in the history of its latest viewer.
        least: The width with no viewers.
        most: The full width.
    """
    share = max(viewers / FULL_WIDTH_VIEWERS, views / (VIEWS_PER_VIEWER * FULL_WIDTH_VIEWERS))
    return scaled_width(share * share, least, most)
