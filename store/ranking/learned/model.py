"""A published model, and its scores for one request."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple, Self

import msgspec
import numpy as np

from ...records.formats import Cells
from ...records.learned import RankerRecord
from ..score_arrays import ScoreArrays
from .features import Evidence, Features, compute_features
from .inputs import CHECKSUM
from .network import Network, probabilities
from .trend_table import TrendTable
from .watch_rates import WatchRates

__all__: list[str] = []

FIRST_ITEMS = 32
"""Most lists are made from this many of the best candidates, so the others are converted later."""

_decode = msgspec.msgpack.Decoder(RankerRecord).decode


class Prediction(ScoreArrays):
    """The probability that the model gives each candidate of being the user's next view.

    Args:
        model: The model.
        evidence: What it knew of the user.
        candidates: Their fingerprints, in ascending order.
        scores: The score of each, as a float32.
        first: The start of what `best_first` yields, if that is known already.
    """

    def __init__(
        self,
        model: "PublishedModel",
        evidence: Evidence,
        candidates: Cells,
        scores: Cells,
        first: Sequence[tuple[int, float]] = (),
    ) -> None:
        super().__init__(candidates, scores)
        self.model = model
        self.evidence = evidence
        self._first = first

    def weighted(self, weights: Cells) -> "Prediction":
        """Return a copy in which each of `fingerprints` has its score multiplied by a weight."""
        scores = self.scores * weights.astype(np.float32)
        return Prediction(self.model, self.evidence, self.fingerprints, scores)

    @property
    def least_score(self) -> float:
        """The score of the last candidate."""
        return float(self.scores.item(self.scores.argmin()))

    def best_first(
        self, passes: Callable[[Cells], Cells] | None = None
    ) -> Iterator[tuple[int, float]]:
        """Yield candidates with their scores. Ties come in the same order on any machine.

        Args:
            passes: It tells for an array of fingerprints which to yield. Without it, all are.
        """
        if passes:
            return self._sorted(passes, skipped=0)
        return chain(self._first, self._sorted(None, skipped=len(self._first)))

    def _sorted(
        self, passes: Callable[[Cells], Cells] | None, skipped: int
    ) -> Iterator[tuple[int, float]]:
        # The bits of a positive float compare as it does, and sorting is faster than `argsort`.
        order = self.scores.view(np.int32).astype(np.int64) << 32 | np.arange(len(self.scores))
        if passes:
            order = order[passes(self.fingerprints)]
        order.sort()
        order = order[::-1][skipped:]
        for packed in (order[:FIRST_ITEMS], order[FIRST_ITEMS:]):
            places = packed & 0xFFFF_FFFF
            items = self.fingerprints.take(places).tolist()
            yield from zip(items, self.scores.take(places).tolist(), strict=True)

    def _pairs(self) -> Iterator[tuple[int, float]]:
        return self.best_first()


class PublishedModel(NamedTuple):
    """The decoded `RANKER` record."""

    network: Network
    table: TrendTable
    watch_rates: WatchRates | None

    @classmethod
    def of(cls, record: RankerRecord) -> Self:
        """Return the model in a record that has this version's signals."""
        network = Network.of(np.frombuffer(record.weights, "<f4"))
        rates = WatchRates.of(record.watch_rates) if record.watch_rates else None
        return cls(network, TrendTable.of(record), rates)

    def inputs(self, evidence: Evidence) -> tuple[Features, Cells | None]:
        """Return a user's candidates with their signals, and what any watch rates add to logits."""
        features = compute_features(evidence, self.table)
        rates = self.watch_rates
        if rates is None or evidence.is_for_reranking:
            return features, None
        return features, rates.list_power * rates.log_rates_of(features.items)

    def predict(self, evidence: Evidence) -> Prediction | None:
        """Score a user's candidates, or return None if they have seen them all."""
        features, offsets = self.inputs(evidence)
        if not len(features.items):
            return None
        logits = self.network.logits(features.item_signals, features.user_signals)
        scores = probabilities(logits if offsets is None else logits + offsets)
        return Prediction(self, evidence, features.items, scores)


def decode_model(value: bytes | None) -> PublishedModel | None:
    """Return the model in a stored value, or None if there is none that fits this version."""
    if not value:
        return None
    record = _decode(value)
    return PublishedModel.of(record) if record.signals == CHECKSUM else None
