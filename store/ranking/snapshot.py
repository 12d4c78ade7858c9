"""A reader's view of one head record, with the caches that are still valid under it."""

import time
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import msgspec
import numpy as np

from ..records.formats import CELL, ITEMS_PER_PAGE, KEY, Head, Metadata, Profile, scores_in
from ..records.table import RecordType, Source
from .subgraph import NO_SAMPLE, Subgraph
from .trend_mix import ABSENCES, TREND_WITHOUT_VIEWS

__all__: list[str] = []

MAX_NAMES = 100_000
MAX_SAMPLES = 20_000
MAX_SUBGRAPHS = 4
SAMPLE_SECONDS = 1.0
"""How long a cached sample is used while the worker is busy writing new ones."""

_decode_head = msgspec.msgpack.Decoder(Head).decode
decode_metadata = msgspec.msgpack.Decoder(Metadata).decode


class Snapshot:
    """Threads may share one: a full cache is replaced, and never emptied under a reader."""

    def __init__(
        self, source: Source, encoded: bytes, previous: "Snapshot | None", sample_seconds: float = 0
    ) -> None:
        self.encoded = encoded
        self.head: Head = _decode_head(encoded)
        self.trend = scores_in(np.frombuffer(self.head.trend, CELL))
        self._source = source
        self._names: dict[int, str] = {}
        self._samples: dict[int, bytes] = {}
        self._facets: dict[int, frozenset[int]] = {}
        self._subgraphs: deque[Subgraph] = deque(maxlen=MAX_SUBGRAPHS)
        self._samples_since: float = time.monotonic()
        if previous and previous.head.removals == self.head.removals:
            self._names = previous._names
        if previous and previous.head.descriptions == self.head.descriptions:
            self._facets = previous._facets
        young = previous and self._samples_since - previous._samples_since < sample_seconds
        if previous and young and not self.head.settled:
            self._samples, self._samples_since = previous._samples, previous._samples_since
            self._subgraphs = previous._subgraphs

    def trend_weight(self, profile: Profile, mass: float, is_back: bool) -> float:
        """It takes the walks that are abandoned, and more the longer the user has been away."""
        away = 0 if is_back or not profile.views else self.head.now - profile.last_watched
        weight = self.head.trend_weights[bisect_right(ABSENCES, away)] * max(0, 1 - mass)
        return weight if is_back or profile.views else weight * TREND_WITHOUT_VIEWS

    def names(self, items: Sequence[int]) -> list[str | None]:
        """The id of each item, or None if it is not served any more."""
        if len(self._names) > MAX_NAMES:
            self._names = {}
        known = self._names
        if missing := [item for item in items if item not in known]:
            cards = self._source.fetch([(RecordType.METADATA, item) for item in missing])
            for item, card in zip(missing, cards, strict=True):
                if card:
                    known[item] = decode_metadata(card).item
        return list(map(known.get, items))

    def samples(self, nodes: list[int]) -> list[bytes]:
        if len(self._samples) > MAX_SAMPLES:
            self._samples = {}
        known = self._samples
        if missing := [node for node in nodes if node not in known]:
            values = self._source.fetch([(RecordType.SAMPLE, node) for node in missing])
            known.update(zip(missing, (value or NO_SAMPLE for value in values), strict=True))
        return [known[node] for node in nodes]

    @contextmanager
    def subgraph(self) -> Iterator[Subgraph]:
        """One that no other thread has now."""
        try:
            subgraph = self._subgraphs.pop()
        except IndexError:
            subgraph = Subgraph()
        yield subgraph
        if subgraph.loaded < MAX_SAMPLES:
            self._subgraphs.append(subgraph)

    def matches(self, items: list[int], facets: Sequence[int], fresh: bool = False) -> list[bool]:
        """Whether each item has all the facets. Unless `fresh`, its tags may be outdated."""
        if len(self._facets) > MAX_NAMES:
            self._facets = {}
        known = {} if fresh else self._facets
        if missing := [item for item in items if item not in known]:
            values = self._source.fetch([(RecordType.FACETS, item) for item in missing])
            for item, value in zip(missing, values, strict=True):
                known[item] = frozenset(np.frombuffer(value or b"", KEY).tolist())
        return [known[item].issuperset(facets) for item in items]

    def all_items(self) -> Iterator[int]:
        """Every item that may be served, fetched as it is needed."""
        if self.head.items > len(self.trend):
            for page in range(-(-self.head.items // ITEMS_PER_PAGE)):
                (value,) = self._source.fetch([(RecordType.ITEM_PAGE, page)])
                yield from np.frombuffer(value or b"", CELL)["key"].tolist()
