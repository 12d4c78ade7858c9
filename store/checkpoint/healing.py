"""Takes the times in a checkpoint that lie in the future back to when their events had arrived.

That moment is not saved. The times are moved to just after the latest one that is not in the
future, so that every event which the log holds after the checkpoint can win over them. They keep
their order and their ties, so the same facts stand, and each row of edges stays sorted.
"""

import math
from typing import NamedTuple

import numpy as np

from ..errors import StateError
from ..graph.catalogue import Entry
from ..graph.clock import SKEW_SECONDS, TICK
from ..kernels.arrays import Array
from ..normalisation import MAX_SECONDS_AHEAD
from .facts import catalogue_in, erasures_in, merges_in, topic_edits_in
from .format import Values

__all__: list[str] = []


class Healed(NamedTuple):
    """What `heal_times` has changed, which the restored state must then follow."""

    seconds_ahead: float
    """How many seconds the latest time lay past the wall clock."""
    latest: float
    """What that time has become."""
    nodes: Array
    """The ends of the edges that have moved."""
    erased_users: list[str]
    """The users whose erasure may have come after such an edge, and so must be repeated."""


def heal_times(values: Values, wall: float) -> Healed | None:
    """Take the times in a checkpoint that lie past the wall clock back to before it.

    Args:
        values: The checkpoint, whose facts are changed in place.
        wall: The time of this machine's clock.

    Returns:
        What was changed, or None if no time lay in the future.

    Raises:
        StateError: Most times lie so far ahead that this machine's clock must be wrong.
    """
    limit = wall + SKEW_SECONDS
    erased = [ts for _, times in erasures_in(values) for ts in times.values()]
    latest = max([values["graph.clock._latest"], *erased])
    if latest <= limit:
        return None
    edges = values["graph.adjacency.arrays.edges"]
    catalogue = catalogue_in(values)
    described = [ts for entry in catalogue.values() for ts in entry.event_times()]
    described += [ts for ts, _ in merges_in(values).values()]
    described += [ts for edit in topic_edits_in(values).values() for ts in edit.event_times()]
    times = np.concatenate([edges["time"][edges["b"] != 0], described, erased, [latest]])
    _check_wall_clock(times, wall)

    future = np.unique(times[times > limit])
    start = times[times <= limit].max(initial=-math.inf)
    if start <= 0 or max(erased, default=limit) > limit:
        # An erasure must go on refusing all that can have come before it.
        start = max(start, min(latest - MAX_SECONDS_AHEAD, wall))
    moved = dict(zip(future.tolist(), _ticks_after(start, len(future)), strict=True))
    ahead = edges[edges["time"] > limit]
    erased_users = _erased_since(values, ahead, limit)
    _move_facts(values, catalogue, moved, limit)
    return Healed(
        seconds_ahead=latest - wall,
        latest=max(moved.values()),
        nodes=np.union1d(ahead["a"], ahead["b"]),
        erased_users=erased_users,
    )


def _ticks_after(start: float, count: int) -> list[float]:
    return [float(start + TICK * n) for n in range(1, count + 1)]


def _check_wall_clock(times: Array, wall: float) -> None:
    """Raise `StateError` if most of the times are over a day past the wall clock.

    No event gets in that is so far ahead, so it is then this machine's clock that is wrong.
    """
    known = times[times > 0]
    if np.count_nonzero(known > wall + MAX_SECONDS_AHEAD) > len(known) / 2:
        raise StateError(
            f"the state's events lie up to {(known.max() - wall) / 86_400:,.1f} days past this "
            "machine's clock: set the clock, or if it is right, start from the log with --rebuild"
        )


def _erased_since(values: Values, ahead: Array, limit: float) -> list[str]:
    """Return the users whose erasure may have arrived after one of their edges in `ahead`."""
    erased_at = values["graph.adjacency.arrays.nodes"]["erased_at"]
    users = set()
    for end in (ahead["a"], ahead["b"]):
        may_follow = erased_at[end] >= ahead["time"] - MAX_SECONDS_AHEAD
        users.update(end[may_follow & (erased_at[end] <= limit)].tolist())
    return [values["graph.saved_names"][user] for user in sorted(users)]


def _move_facts(
    values: Values, catalogue: dict[int, Entry], moved: dict[float, float], limit: float
) -> None:
    """Replace each time past `limit` with the one that `moved` has for it."""
    for times in (
        values["graph.adjacency.arrays.edges"]["time"],
        values["graph.adjacency.arrays.nodes"]["erased_at"],
    ):
        is_ahead = times > limit
        times[is_ahead] = [moved[ts] for ts in times[is_ahead].tolist()]
    for entry in catalogue.values():
        entry.move_event_times(lambda ts: moved.get(ts, ts))
    values["graph.merges.saved_targets"] = {
        source: (moved.get(ts, ts), target) for source, (ts, target) in merges_in(values).items()
    }
    values["graph.saved_catalogue"] = catalogue
    values["graph.saved_topic_edits"] = edits = topic_edits_in(values)
    for edit in edits.values():
        edit.move_event_times(lambda ts: moved.get(ts, ts))
    for _, erasures in [values["graph.saved_erasures"], *values["graph.saved_imported_erasures"]]:
        erasures.update({user: moved[ts] for user, ts in erasures.items() if ts > limit})
