"""Scores a request's candidates with one call of a kernel."""

from typing import NamedTuple, Self

import numpy as np

from ..kernels.arrays import Array
from ..kernels.jit import helper, offline_kernel
from ..ranking.learned.features import Evidence, best_of_graph, first_user_signals
from ..ranking.learned.model import FIRST_ITEMS, Prediction, PublishedModel
from ..ranking.learned.network import Network
from ..records.formats import KEY
from ..records.learned import ITEM_CELL, SHORT_KEY, SHORT_KEY_SHIFT
from .network import compute_logits, softmax
from .signals import RequestArrays, ScoringSpace, TrendArrays, compute_signals

__all__: list[str] = []


class ModelArrays(NamedTuple):
    """A `PublishedModel`."""

    network: Network
    trend: TrendArrays
    rated: Array
    """The `short_keys` of the items that have a watch rate, in ascending order."""
    offsets: Array
    """What the rate of each adds to its logit."""

    @classmethod
    def of(cls, model: PublishedModel) -> Self:
        """Return the arrays of a model. Their types are the same for any model."""
        network, table, rates = model
        no_floats = np.zeros(0, np.float32)
        tag_rates = no_floats if table.tag_rates is None else table.tag_rates
        trend = TrendArrays(np.frombuffer(table.cells, ITEM_CELL), table.shares, tag_rates)
        if rates is None:
            return cls(network, trend, np.zeros(0, SHORT_KEY), no_floats)
        return cls(network, trend, rates.keys.copy(), rates.list_power * rates.log_rates)


class CompiledPredictor:
    """Does what `PublishedModel.predict` does. One thread may use it at a time.

    Args:
        model: The model to prepare for. A call may bring any other.
    """

    def __init__(self, model: PublishedModel) -> None:
        self._model = model
        self._arrays = ModelArrays.of(model)
        self._work = ScoringSpace.of(entries=0)
        self._first_items = np.empty(FIRST_ITEMS, KEY)
        self._first_scores = np.empty(FIRST_ITEMS, np.float32)

    def __call__(self, model: PublishedModel, evidence: Evidence) -> Prediction | None:
        """Score a user's candidates, or return None if they have seen them all."""
        if model is not self._model:
            self._arrays = ModelArrays.of(model)
            self._model = model
        request = _request_arrays(model, evidence)
        entries = len(request.keys) + len(request.records) + len(self._arrays.trend.cells)
        if entries > len(self._work.keys):
            self._work = ScoringSpace.of(2 * entries)
        items = np.empty(entries, KEY)
        scores = np.empty(entries, np.float32)
        count = score_candidates(
            self._arrays,
            request,
            not evidence.is_for_reranking,
            self._work,
            items,
            scores,
            self._first_items,
            self._first_scores,
        )
        if not count:
            return None
        first = zip(self._first_items.tolist(), self._first_scores.tolist(), strict=True)
        return Prediction(model, evidence, items[:count], scores[:count], list(first)[:count])


def _request_arrays(model: PublishedModel, evidence: Evidence) -> RequestArrays:
    graph_items, graph_scores = best_of_graph(evidence)
    records = [*evidence.coviews, *evidence.short_coviews]
    return RequestArrays(
        np.concatenate([evidence.seen, graph_items]),
        graph_scores,
        np.frombuffer(b"".join(records), ITEM_CELL),
        np.array(list(map(len, records)), np.int64),
        len(evidence.coviews),
        float(evidence.trend_weight),
        first_user_signals(evidence, model.table),
    )


@offline_kernel
def score_candidates(
    model: ModelArrays,
    request: RequestArrays,
    uses_rates: bool,
    work: ScoringSpace,
    items: Array,
    scores: Array,
    first_items: Array,
    first_scores: Array,
) -> int:
    """Write a request's candidates and their scores, and return their number.

    Args:
        model: The model.
        request: The evidence on the user.
        uses_rates: Whether the watch rates count.
        work: Room for all the request's entries.
        items: It gets the candidates, in ascending order.
        scores: It gets their probabilities.
        first_items: It gets the best candidates, best first.
        first_scores: It gets their probabilities.
    """
    count = compute_signals(request, model.trend, work, items) if len(items) else 0
    if count:
        scores = scores[:count]
        sums = work.slots[:count].view(np.float32)
        compute_logits(model.network, work.signals, work.user_signals, scores, sums)
        if uses_rates:
            _add_offsets(model.rated, model.offsets, items, scores)
        softmax(scores)
        _select_first(items, scores, first_items, first_scores)
    return count


@helper
def _add_offsets(rated: Array, offsets: Array, items: Array, logits: Array) -> None:
    """Add what their watch rates add. Both `rated` and `items` ascend, so one pass finds all."""
    found = 0
    for place in range(len(logits)):
        key = items[place] >> SHORT_KEY_SHIFT
        while found < len(rated) and rated[found] < key:
            found += 1
        if found < len(rated) and rated[found] == key:
            logits[place] += offsets[found]


@helper
def _select_first(items: Array, scores: Array, first_items: Array, first_scores: Array) -> None:
    """Write the best items, best first. Of equal scores the later comes first, as in a sort."""
    last = len(first_items) - 1
    for place in range(len(scores)):
        if place > last and scores[place] < first_scores[last]:
            continue
        target = min(place, last)
        while target and first_scores[target - 1] <= scores[place]:
            first_items[target] = first_items[target - 1]
            first_scores[target] = first_scores[target - 1]
            target -= 1
        first_items[target] = items[place]
        first_scores[target] = scores[place]
