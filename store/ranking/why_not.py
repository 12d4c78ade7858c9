"""Says where an item stands in a user's list, and in plain words why it is not shown."""

import msgspec
from msgspec.structs import replace

from ..fingerprints import ITEM, fingerprint
from ..records.entries import decode_blocked
from ..records.table import RecordType
from .arrange import arrange
from .context import Context
from .explanation import explained_depth
from .lists import score_list
from .rule_reasons import effects_on_listed, effects_on_unlisted

__all__ = ["Placement"]

NOTHING_PUBLISHED = "No worker has published anything yet."


class Placement(msgspec.Struct, frozen=True):
    """Where an item stands in a list."""

    is_listed: bool
    """Whether it is among the list's `k` items."""
    position: int | None
    """Its position from 0, also far beyond `k`, or None if it is left out or lies further down."""
    reasons: list[str]
    """Each sentence gives one thing that keeps it out, or that has moved it."""


def place_item(context: Context, item: int) -> Placement:
    """Return where an item stands in a request's list, without the places that `explore` draws."""
    if context.snapshot.names([item]) == [None]:
        return Placement(False, None, [_why_not_served(context, item)])
    k = context.request.k
    depth = max(k, explained_depth(context))
    request = replace(context.request, k=depth)
    scored = score_list(replace(context, request=request, rules=replace(context.rules, explore=0)))
    arrangement = arrange(scored.context, scored.rules, scored.scored, context.snapshot.names)
    if item not in arrangement.keys:
        reasons = _reasons_of_viewer(context, item)
        reasons += [each.sentence for each in effects_on_unlisted(scored, arrangement, item)]
        too_low = f"No rule leaves it out, but over {depth:,} other items score higher."
        return Placement(False, None, reasons or [too_low])
    position = arrangement.keys.index(item)
    cut = "" if position < k else f", and the list shows only the first {k:,}"
    reasons = [f"It is at place {position + 1:,}{cut}."]
    if item in arrangement.pinned:
        reasons.append("It is pinned there.")
    else:
        effects = effects_on_listed(scored, arrangement, item)
        reasons += [each.sentence for each in effects if position < k or each.factor < 1]
        if position < k and context.rules.explore:
            reasons.append("`explore` gives some places to new items, which can push it out.")
    return Placement(position < k, position, reasons)


def _why_not_served(context: Context, item: int) -> str:
    (record,) = context.source.fetch([(RecordType.BLOCKED, 0)])
    if any(fingerprint(ITEM, each.item) == item for each in decode_blocked(record)):
        return "It is blocked, so no list has it."
    return "It is not served: no event has named it, or it has been taken down."


def _reasons_of_viewer(context: Context, item: int) -> list[str]:
    if item in context.recent.disliked or item in context.profile.disliked():
        return ["The viewer has disliked it."]
    if item in context.ineligible:
        return ["The viewer has seen it already, and `repeats` is off."]
    return ["The request excludes it."] if item in context.request.exclude else []
