"""Why an item is in a user's list."""

from typing import Literal

import msgspec

from ..fingerprints import ITEM_KIND, KIND_BITS
from ..records.formats import Profile, Related, scores_in
from ..records.table import RecordType, Source
from .snapshot import Snapshot

__all__ = ["Reason"]

MAX_STEPS = 200
ROUNDING = 1e-4


class Reason(msgspec.Struct, frozen=True):
    """A part of a score. `other` is what came through friends, or through labels not published."""

    kind: Literal["item", "tag", "trend", "other"]
    name: str
    """The id of a watched item, or a tag."""
    score: float


def parts_of(source: Source, profile: Profile, item: int) -> tuple[float, dict[int, float]]:
    """An item's score from the graph, and for each step from the user, its probability times the
    item's label where it leads."""
    steps = sorted(((p, node) for node, p in profile.history.tolist() if p), reverse=True)[
        :MAX_STEPS
    ]
    values = source.fetch([(RecordType.RELATED, node) for _, node in steps])
    return scores_in(profile.ranked).get(item, 0), {
        node: probability * scores_in(Related.decode(value).ranked).get(item, 0)
        for (probability, node), value in zip(steps, values, strict=True)
    }


def reasons(view: Snapshot, score: float, graph: float, parts: dict[int, float]) -> list[Reason]:
    """Labels may have moved since the list was written, so the parts are held to its score."""
    scale = min(1.0, graph / (sum(parts.values()) or 1))
    found = [
        Reason("item" if node & KIND_BITS == ITEM_KIND else "tag", name, scale * part)
        for (node, part), name in zip(parts.items(), view.names(list(parts)), strict=True)
        if name is not None
    ]
    found.append(Reason("other", "", graph - sum(reason.score for reason in found)))
    found.append(Reason("trend", "", score - graph))
    return sorted((r for r in found if r.score > ROUNDING * score), key=lambda r: -r.score)
