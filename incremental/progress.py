"""Shows the learners a playback once, however often its player reports progress.

A *report* is a watch with `keep_largest`. The first report that has played enough is the view that
the lists should have predicted. Those before it must not make the item count as seen already, and
those after it are no further views.
"""

from collections.abc import Sequence

from ..store.events import Event, Watch
from ..store.graph.graph import Graph
from ..store.graph.schema import ITEM, USER
from ..store.views import view_weight

__all__: list[str] = []


def one_watch_per_playback(
    batch: Sequence[Event], graph: Graph, min_fraction: float
) -> Sequence[Event]:
    """Return a batch with at most one report for each user and item, and none of a stored view.

    That is the first report that is a view, or else the last of the short ones.

    Args:
        batch: The events, which must not have been applied yet.
        graph: The graph.
        min_fraction: The least share of an item that a view must have played.
    """
    chosen: dict[tuple[str, str], Watch] = {}
    for event in batch:
        if type(event) is Watch and event.keep_largest:
            pair = (event.user, event.item)
            if pair not in chosen or not view_weight(chosen[pair], min_fraction):
                chosen[pair] = event
    if not chosen:
        return batch
    users = graph.names.find_all(USER, [user for user, _ in chosen])
    items = graph.names.find_all(ITEM, [item for _, item in chosen])
    are_stored = graph.have_viewed(users, items).tolist()
    reports = zip(chosen.values(), are_stored, strict=True)
    kept = {id(report) for report, is_stored in reports if not is_stored}
    return [
        event
        for event in batch
        if type(event) is not Watch or not event.keep_largest or id(event) in kept
    ]
