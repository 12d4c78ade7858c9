"""The kinds of edge, and the event that makes an edge of each.

The numbers are stored in checkpoints, so a new kind takes the next negative one. A tagging has the
node of its tag as its kind, which is positive. Exports and recomputing rebuild a graph from the
events that `event_of_edge` gives, so each kind that is a fact needs a branch there.
"""

from collections.abc import Callable
from typing import Any

from .. import events as ev
from ..fingerprints import KIND_NAMES
from ..kernels.arrays import Array

WATCH = -1
"""A user has viewed an item."""
SHORT_VIEW = -2
"""A user has played too little of an item for a view."""
DISLIKE = -3
"""A user has disliked an item."""
LINK = -4
"""Two users, two items or two tags are linked."""
PAIR = -5
"""A tag is on an item, or was given by a user. It is derived from the taggings, and is no fact."""
SIMILAR = -6
"""Two items have similar text. It is derived from the catalogue, and is no fact."""
LIKE = -7
"""A user likes an item. It has no weight of its own in a walk, and strengthens their watch."""


def event_of_edge(
    kind: int, weight: float, a: int, b: int, name_of: Callable[[int], str], node_kinds: Array
) -> ev.Event | None:
    """Return the event that makes an edge, without its time, or None if the edge is derived.

    Args:
        kind: The kind of the edge.
        weight: Its weight, which is 0 for the tombstone of a removal.
        a: The node at its first end, which is the user if it has one.
        b: The node at its other end.
        name_of: A function that gives the name of a node, which is empty for `NOBODY`.
        node_kinds: The kind of each node of the graph.
    """
    if kind in (PAIR, SIMILAR):
        return None
    a_name = name_of(a)
    b_name = name_of(b)
    if kind == WATCH and weight:
        return ev.Watch(user=a_name, item=b_name, weight=_valid(weight))
    if kind == SHORT_VIEW and weight:
        return ev.Watch(user=a_name, item=b_name, fraction=0)
    if kind in (WATCH, SHORT_VIEW):
        return ev.Unwatch(user=a_name, item=b_name)
    if kind == DISLIKE:
        return (ev.Dislike if weight else ev.Undislike)(user=a_name, item=b_name)
    if kind == LIKE:
        return (ev.Like if weight else ev.Unlike)(user=a_name, item=b_name)
    if kind == LINK:
        ends: dict[str, Any] = {
            "kind": KIND_NAMES[node_kinds[a]],
            "source": a_name,
            "target": b_name,
        }
        return ev.Link(**ends, weight=_valid(weight)) if weight else ev.Unlink(**ends)
    if kind >= 0:
        tagging = ev.Tag if weight else ev.Untag
        return tagging(user=a_name or None, item=b_name, tag=name_of(kind))
    raise ValueError(f"no event makes an edge of the kind {kind}")


def _valid(weight: float) -> float:
    """Clamp a weight. A stored one is a rounded product, and may be out of an event's range."""
    return min(max(weight, ev.MIN_WEIGHT), ev.MAX_WEIGHT)
