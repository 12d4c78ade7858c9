"""Which items the public lists must leave out now, by the wall clock and `catalogue_only`."""

import heapq
import math
import time

import numpy as np

from ...store.checkpoint.format import Values
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM
from ...store.kernels.arrays import Array, grown
from ...store.records.index import NOT_LISTED
from .buffer import Buffer

Window = tuple[float, float]
"""An item is available from the first time, and no longer from the second."""
ALWAYS: Window = (-math.inf, math.inf)


class Availability:
    """Follows the items' availability windows. Readers apply those themselves, at any time.

    An item outside its window is *withheld*. It stays in the graph and in the private records.

    Args:
        graph: The graph whose catalogue has the windows.
        catalogue_only: Whether an item that has had no `item` event is never available.
    """

    def __init__(self, graph: Graph, catalogue_only: bool) -> None:
        self._graph = graph
        self._catalogue_only = catalogue_only
        self._windows: dict[int, Window] = {}
        """The window of each item whose entry gives one."""
        self._is_withheld = np.zeros(0, np.bool_)
        self._changes: list[tuple[float, int]] = []
        """A heap of the times at which windows will open or close, with their items."""
        self._flipped: set[int] = set()

    @property
    def has_windows(self) -> bool:
        """Whether any item can be unavailable."""
        return self._catalogue_only or bool(self._windows)

    @property
    def pending(self) -> bool:
        """Whether `take_flipped` may have anything to return."""
        return bool(self._flipped or (self._changes and self._changes[0][0] <= time.time()))

    def save(self) -> Values:
        """Return for a checkpoint which items the written lists may have taken for withheld."""
        return {"withheld": np.flatnonzero(self._is_withheld), "flipped": list(self._flipped)}

    def restore(self, values: Values) -> None:
        """Count as flipped the items whose windows have turned since `save` gave some values."""
        turned = np.setxor1d(values["withheld"], np.flatnonzero(self._is_withheld))
        self._flipped = {*values["flipped"], *turned.tolist()}

    def window_of(self, item: int) -> Window:
        """Return when an item is available."""
        entry = self._graph.catalogue.get(item)
        if entry is None or not entry.listed:
            return (NOT_LISTED, math.inf) if self._catalogue_only else ALWAYS
        start = entry.date("available_from")
        stop = entry.date("available_until")
        return -math.inf if start is None else start, math.inf if stop is None else stop

    def update(self, appeared: Array, described: Array) -> None:
        """Follow the nodes that a batch has made present, and the entries that it has changed."""
        self._is_withheld = grown(self._is_withheld, self._graph.capacity)
        now = time.time()
        if self._catalogue_only:
            for item in appeared[self._graph.kinds(appeared) == ITEM].tolist():
                self._is_withheld[item] = self._is_outside(item, now)
        for item in described.tolist():
            window = self.window_of(item)
            if window != self._windows.get(item, ALWAYS):
                self._windows[item] = window
                for moment in window:
                    if now < moment < NOT_LISTED:
                        heapq.heappush(self._changes, (moment, item))
            if window == ALWAYS:
                self._windows.pop(item, None)
            self._review(item, now)
        if len(self._changes) > 4 * len(self._windows):  # Most are those of former windows.
            current = (change for change in self._changes if self._is_current(*change))
            self._changes = sorted(set(current))

    def advance(self) -> None:
        """Open and close the windows whose time has come."""
        now = time.time()
        while self._changes and self._changes[0][0] <= now:
            self._review(heapq.heappop(self._changes)[1], now)

    def take_flipped(self) -> Array:
        """Return the items that have begun or ceased to be withheld since the last call."""
        self.advance()
        flipped = np.fromiter(self._flipped, np.int32)
        self._flipped.clear()
        return flipped

    def available(self, lists: Buffer) -> Buffer:
        """Return some lists of cells with an `id`, without the items that are withheld."""
        if not self.has_windows:
            return lists
        is_kept = ~self._is_withheld[lists.written["id"]]
        kept_before = np.concatenate([[0], is_kept.cumsum()])
        return Buffer(lists.written[is_kept], kept_before[lists.ends])

    def _review(self, item: int, now: float) -> None:
        is_outside = self._is_outside(item, now)
        if is_outside != self._is_withheld[item]:
            self._is_withheld[item] = is_outside
            self._flipped.add(item)

    def _is_outside(self, item: int, now: float) -> bool:
        start, stop = self.window_of(item)
        return not start <= now < stop

    def _is_current(self, moment: float, item: int) -> bool:
        return moment in self._windows.get(item, ())
