"""The one path that every list takes.

    request -> candidates -> rules -> score -> arrange -> result

Each stage is a module of that name, and a pure function of the request and the published records.
"""

import msgspec

from .arrange import arrange
from .candidates import Candidates, Origin, gather_candidates
from .context import Context
from .rules import choose_rules
from .score import Scored, score_candidates

__all__ = ["Recommendations"]


class Recommendations(msgspec.Struct, frozen=True):
    """Distinct items, best first. Those that only fill the list up have score 0."""

    items: list[str]
    scores: list[float]
    source: Origin


class ListOutcome(msgspec.Struct, frozen=True, gc=False):
    """A list, with what its stages found on the way, from which it can be explained."""

    result: Recommendations
    candidates: Candidates
    scored: Scored


def make_list(context: Context) -> ListOutcome:
    """Take a request through the four stages."""
    candidates = gather_candidates(context)
    rules = choose_rules(context, candidates)
    scored = score_candidates(context, candidates, rules)
    items, scores = arrange(context, scored)
    return ListOutcome(Recommendations(items, scores, scored.origin), candidates, scored)
