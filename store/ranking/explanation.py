"""Divides an item's score in a user's list among the reasons for it."""

from collections import defaultdict
from typing import Literal

import msgspec
import numpy as np
from msgspec.structs import replace

from ..fingerprints import ITEM, KIND_BITS
from ..records.formats import Related, scores_in
from ..records.learned import ITEM_CELL, SHARES
from ..records.table import RecordType
from .arrange import Arrangement, arrange
from .candidates import Proposal
from .context import Context, Scores
from .deeper import deeper_scores, has_deeper_candidates
from .evidence import latest_views
from .learned.attribution import shares_of_groups
from .learned.features import RECENCY, cells_read
from .learned.inputs import SignalGroup
from .learned.model import Prediction
from .lists import ScoredList, score_list
from .rule_reasons import effects_on_listed, effects_on_unlisted

__all__ = ["Reason"]

EXPLAINED_RANKS = 200
"""An item is explained if it is within this many places beyond twice the stored list's length."""
MAX_STEPS = 200
"""Only this many of the user's items and tags, the likeliest steps of their walk, are named."""
LEAST_SHARE = 1e-4
"""A part under this share of the score is taken for rounding, and is left out."""
NO_SIGNAL = "no signal speaks for it"
TRENDING = SignalGroup.TREND.value
EXPLORED = ("explore", "gives it a place as a new item")

_COVIEW_FIELDS = {SignalGroup.SIMILARITY: "similarity", SignalGroup.SUCCESSION: "succession"}


class Reason(msgspec.Struct, frozen=True, omit_defaults=True):
    """A part of a score. `other` came neither through one item or tag, the trend, nor a rule."""

    kind: Literal["item", "tag", "trend", "other", "rule"]
    name: str
    """The id of a watched item, a tag, or a rule. For other kinds it is the same as `signal`."""
    score: float
    """A rule that lowers the item has a negative part, and one that changes no score has 0."""
    signal: str = ""
    """In plain words, what a rule has done, or which of the learned ranker's signals it is."""


def explained_depth(context: Context) -> int:
    """Return how far down a request's list an item is looked for."""
    return 2 * len(context.profile.ranked) + EXPLAINED_RANKS


def explain_item(context: Context, item: int) -> list[Reason]:
    """Return the parts of an item's score in a request's list, largest first."""
    context = replace(context, request=replace(context.request, k=explained_depth(context)))
    scored = score_list(context)
    arrangement = _arranged(scored)
    if item not in arrangement.keys:
        effects = effects_on_unlisted(scored, arrangement, item)
        return [Reason("rule", rule, 0.0, effect) for rule, effect, _ in effects]
    place = arrangement.keys.index(item)
    score = arrangement.scores[place]
    reasons = []
    if item in arrangement.pinned or item in arrangement.explored:
        is_pinned = item in arrangement.pinned
        rule, effect = ("pin", f"puts it at position {place}") if is_pinned else EXPLORED
        plain_rules = replace(context.rules, pins={}, caps={}, explore=None)
        arrangement = _arranged(score_list(replace(context, rules=plain_rules)))
        own_score = dict(zip(arrangement.keys, arrangement.scores, strict=True)).get(item, 0.0)
        reasons.append(Reason("rule", rule, score - own_score, effect))
        score = own_score
    if item in arrangement.keys:
        for rule, effect, factor in effects_on_listed(scored, arrangement, item):
            reasons.append(Reason("rule", rule, score - score / factor, effect))
            score /= factor
    reasons += _reasons_before_rules(scored, item, score) if score else []
    return sorted(reasons, key=lambda reason: -reason.score)


def _arranged(scored: ScoredList) -> Arrangement:
    return arrange(scored.context, scored.rules, scored.scored, scored.context.snapshot.names)


def _reasons_before_rules(scored: ScoredList, item: int, score: float) -> list[Reason]:
    """Divide the score that an item had before any boost or pin."""
    context = scored.context
    if scored.scored.origin == "trending":
        return [Reason("trend", "", score)]
    graph = scored.candidates.graph
    prediction = scored.scored.prediction
    if prediction and item in prediction:
        reasons = _reasons_of_model(context, graph, prediction, item)
    elif prediction:
        reasons = [Reason("trend", TRENDING, score, TRENDING)]
    else:
        personal_score = scored.scored.personal_scores.get(item, 0)
        if not personal_score and has_deeper_candidates(context, graph):
            personal_score = min(score, deeper_scores(context, graph, None).get(item, 0))
        parts = _parts_of_graph(context, graph, item)
        reasons = _through_nodes(context, parts, personal_score)
        reasons.append(Reason("trend", "", score - personal_score))
    return [reason for reason in reasons if reason.score > LEAST_SHARE * score]


def _reasons_of_model(
    context: Context, graph: Proposal, prediction: Prediction, item: int
) -> list[Reason]:
    """Divide the model's score among its signals, and each of those among the user's views."""
    score = prediction[item]
    reasons = []
    for group, share in shares_of_groups(prediction, item).items():
        amount = share * score
        if group is SignalGroup.GRAPH:
            reasons += _reasons_of_graph(context, graph, item, amount)
        elif group is SignalGroup.TREND:
            reasons.append(Reason("trend", group.value, amount, group.value))
        else:
            parts = _parts_of_coviews(context, item, group)
            scale = amount / (sum(parts.values()) or 1)
            scaled = {view: scale * part for view, part in parts.items()}
            reasons += _through_nodes(context, scaled, amount, group.value)
    return _joined(reasons) or [Reason("other", NO_SIGNAL, score, NO_SIGNAL)]


def _reasons_of_graph(context: Context, graph: Proposal, item: int, amount: float) -> list[Reason]:
    """Divide what the graph's signals add. One of them is the formula's score, with the trend."""
    graph_score = graph.scores.get(item, 0)
    trend_score = graph.trend_weight * context.snapshot.trend.get(item, 0)
    scale = amount / (graph_score + trend_score) if graph_score else 0.0
    parts = {node: scale * part for node, part in _parts_of_graph(context, graph, item).items()}
    reasons = _through_nodes(context, parts, scale * graph_score, SignalGroup.GRAPH.value)
    return [*reasons, Reason("trend", TRENDING, amount - scale * graph_score, TRENDING)]


def _joined(reasons: list[Reason]) -> list[Reason]:
    """Add up the reasons that differ only in their scores."""
    totals: dict[Reason, float] = defaultdict(float)
    for reason in reasons:
        totals[replace(reason, score=0)] += reason.score
    return [replace(reason, score=total) for reason, total in totals.items()]


def _through_nodes(context: Context, parts: Scores, total: float, signal: str = "") -> list[Reason]:
    """Name the parts that come through some items and tags, and give the rest of a total."""
    names = context.snapshot.names(list(parts))
    reasons = [
        Reason("item" if node & KIND_BITS == ITEM else "tag", name, part, signal)
        for (node, part), name in zip(parts.items(), names, strict=True)
        if name is not None and part > LEAST_SHARE * total
    ]
    rest = total - sum(reason.score for reason in reasons)
    return [*reasons, Reason("other", signal, rest, signal)]


def _parts_of_coviews(context: Context, item: int, group: SignalGroup) -> Scores:
    """Return what each latest view adds to a group's signals, if those come from wide co-views."""
    if group not in _COVIEW_FIELDS:
        return {}
    views = latest_views(context)
    parts = {}
    for place, record in enumerate(context.snapshot.coviews.get(views)):
        cells = np.frombuffer(cells_read(record, place), ITEM_CELL)
        codes = cells[_COVIEW_FIELDS[group]][cells["key"] == np.uint64(item)]
        parts[views[place]] = float(RECENCY[place] * SHARES[codes].sum())
    return parts


def _parts_of_graph(context: Context, graph: Proposal, item: int) -> Scores:
    """Return what each of the user's items and tags adds to the graph's score of an item."""
    parts = graph.visits.parts(item) if graph.visits else _parts_from_labels(context, item)
    # Labels may have moved since the list was written, so the parts are held to the list's score.
    scale = min(1.0, graph.scores.get(item, 0) / (sum(parts.values()) or 1))
    return {node: scale * part for node, part in parts.items()}


def _parts_from_labels(context: Context, item: int) -> dict[int, float]:
    """Return each step's probability from the user, times the item's label where it leads."""
    history = context.profile.history.tolist()
    steps = [(probability, node) for node, probability in history if probability]
    steps = sorted(steps, reverse=True)[:MAX_STEPS]
    values = context.source.fetch([(RecordType.RELATED, node) for _, node in steps])
    return {
        node: probability * scores_in(Related.decode(value).ranked).get(item, 0)
        for (probability, node), value in zip(steps, values, strict=True)
    }
