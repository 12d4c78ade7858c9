"""Every item that may be served, in pages, from which readers fill short lists up."""

import numpy as np

from ...store.kernels.arrays import Array, grown
from ...store.records.formats import ITEMS_PER_PAGE


class ItemPages:
    """A list of items with no gaps. Adding or removing one changes at most two pages."""

    SAVED = ("_items", "_positions", "size")

    def __init__(self) -> None:
        self._items = np.zeros(0, np.int32)
        self._positions = np.zeros(0, np.int32)
        """By node, where it stands in `_items`."""
        self.size = 0
        """How many items there are."""

    @property
    def page_count(self) -> int:
        """How many pages have any item."""
        return -(-self.size // ITEMS_PER_PAGE)

    def update(self, added: Array, removed: Array) -> set[int]:
        """Add and remove some items, and return the numbers of the pages that this changes.

        Args:
            added: Items that are on no page. They go to the end.
            removed: Items that are on a page. The last item takes the place of each.
        """
        pages = set()
        for item in removed.tolist():
            self.size -= 1
            position = int(self._positions[item])
            last_item = self._items[self.size]
            self._items[position] = last_item
            self._positions[last_item] = position
            pages |= {position // ITEMS_PER_PAGE, self.size // ITEMS_PER_PAGE}
        if len(added):
            start = self.size
            self.size += len(added)
            self._items = grown(self._items, self.size)
            self._positions = grown(self._positions, int(added.max()) + 1)
            self._items[start : self.size] = added
            self._positions[added] = np.arange(start, self.size)
            pages.update(range(start // ITEMS_PER_PAGE, self.page_count))
        return pages

    def page(self, number: int) -> Array:
        """Return the items on the page with some number. A page past the end has none."""
        return self.between(number * ITEMS_PER_PAGE, (number + 1) * ITEMS_PER_PAGE)

    def between(self, start: int, stop: int) -> Array:
        """Return the items from one position of the list up to another."""
        return self._items[min(self.size, start) : min(self.size, stop)]

    def positions(self, items: Array) -> Array:
        """Return where each of some items that are on a page stands in the list."""
        positions: Array = self._positions[items]
        return positions
