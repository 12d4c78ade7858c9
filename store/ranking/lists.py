"""The one path that every list takes.

    request -> candidates -> rules -> score -> arrange -> result

Each stage is a module of that name, and a pure function of the request and the published records.
"""

import msgspec

from ..experiments.list_ids import make_list_id
from .arrange import Arrangement, arrange
from .candidates import Candidates, Origin, gather_candidates
from .context import Context
from .rules import Rules
from .scenarios import variant_name
from .score import Scored, score_candidates

__all__ = ["Recommendations"]

MAX_NAMED = 5
"""A warning names this many items."""


class Recommendations(msgspec.Struct, frozen=True, omit_defaults=True):
    """Distinct items, best first. Those that only fill the list up have score 0.

    `warnings` says what may be a mistake, such as a filter with a name that no item has. `explored`
    has the items that `explore` has put there. A scenario's list has a `variant`, and a `list_id`
    for its impressions and watches to carry. A page's row of the kind `topic` has the id and the
    name of its topic. JSON has each of those five only if it is set.
    """

    items: list[str]
    scores: list[float]
    source: Origin
    # JSON always has this field, since msgspec omits no default that a function of ours makes.
    warnings: list[str] = msgspec.field(default_factory=lambda: [])  # noqa: PIE807
    explored: list[str] = []
    list_id: str | None = None
    variant: str | None = None
    topic: str | None = None
    topic_name: str | None = None


class ScoredList(msgspec.Struct, frozen=True, gc=False):
    """A request that has been through all stages but the last."""

    context: Context
    candidates: Candidates
    rules: Rules
    scored: Scored

    def result(self, arrangement: Arrangement) -> Recommendations:
        """Return what the caller gets for an arrangement of the list."""
        warnings = self.rules.warnings()
        if left_out := self._unknown_items(arrangement):
            shown = ", ".join(f"{name!r:.60}" for name in left_out[:MAX_NAMED])
            more = f" and {len(left_out) - MAX_NAMED} more" if len(left_out) > MAX_NAMED else ""
            warnings.append(f"left out as unknown, removed or blocked: {shown}{more}")
        names = arrangement.names
        explored = []
        if arrangement.explored:
            pairs = zip(arrangement.keys, names, strict=True)
            explored = [name for item, name in pairs if item in arrangement.explored]
        list_id = None
        variant = None
        if assignments := self.context.rules.assignments:
            list_id = make_list_id((assignment.token for assignment in assignments), names)
            variant = variant_name(assignments)
        return Recommendations(
            names, arrangement.scores, self.scored.origin, warnings, explored, list_id, variant
        )

    def _unknown_items(self, arrangement: Arrangement) -> list[str]:
        """Return those of the candidates of `rerank` that are not served at all."""
        items = self.context.request.items
        if not (items and self.rules.has_index and len(arrangement.keys) < len(items)):
            return []
        positions = self.rules.positions(items).tolist()
        unknown = {item for item, position in zip(items, positions, strict=True) if position < 0}
        unknown.difference_update(arrangement.keys)
        return [name for item, name in items.items() if item in unknown]


def score_list(context: Context) -> ScoredList:
    """Take a request through the first three stages."""
    candidates = gather_candidates(context)
    rules = Rules(context, candidates)
    return ScoredList(context, candidates, rules, score_candidates(context, candidates, rules))


def make_list(context: Context) -> Recommendations:
    """Take a request through the four stages."""
    scored = score_list(context)
    return scored.result(arrange(context, scored.rules, scored.scored, context.snapshot.names))
