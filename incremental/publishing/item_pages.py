"""Every item that may be served, in pages, from which readers fill short lists up."""

import numpy as np

from ...store.kernels.arrays import Array, grown
from ...store.records.formats import ITEMS_PER_PAGE


class ItemPages:
    """A dense list of items. Adding or removing one changes at most two pages."""

    SAVED = ("_items", "_positions", "size")

    def __init__(self) -> None:
        self._items = np.zeros(0, np.int32)
        self._positions = np.zeros(0, np.int32)
        self.size = 0

    def update(self, added: Array, removed: Array) -> set[int]:
        """Return the pages that changed."""
        pages = set()
        for item in removed.tolist():
            self.size -= 1
            position, last = int(self._positions[item]), self._items[self.size]
            self._items[position], self._positions[last] = last, position
            pages |= {position // ITEMS_PER_PAGE, self.size // ITEMS_PER_PAGE}
        if len(added):
            start, self.size = self.size, self.size + len(added)
            self._items = grown(self._items, self.size)
            self._positions = grown(self._positions, int(added.max()) + 1)
            self._items[start : self.size] = added
            self._positions[added] = np.arange(start, self.size)
            pages.update(range(start // ITEMS_PER_PAGE, (self.size - 1) // ITEMS_PER_PAGE + 1))
        return pages

    @property
    def pages(self) -> int:
        return -(-self.size // ITEMS_PER_PAGE)

    def page(self, number: int) -> Array:
        return self._items[number * ITEMS_PER_PAGE : min(self.size, (number + 1) * ITEMS_PER_PAGE)]
