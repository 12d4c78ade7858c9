"""What each type of event means for the graph.

A new type needs a case in `EventHandler`, and the type checker fails until it has one. If it stores
a new kind of edge, `edge_kinds` must name that kind and turn it back into an event.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import compress, groupby
from typing import assert_never, cast

import numpy as np

from .. import events as ev
from ..attributes import UNREADABLE
from ..fingerprints import KIND_NAMES
from ..views import view_weight
from .adjacency import Adjacency
from .catalogue import Entry
from .clock import at_time
from .edge_kinds import DISLIKE, LIKE, LINK, PAIR, SHORT_VIEW, WATCH
from .edits import COUNT, EDIT, PROGRESS, SET
from .erasures import Erasures
from .identities import EdgeEvent, Identities
from .impression_columns import ColumnBuilder, ImpressionColumns
from .impressions import ImpressionLog
from .names import Names
from .pending import PendingEdits
from .schema import ITEM, NOBODY, TAG, USER
from .topic_edits import TopicEdits

MIN_BULK = 64
"""This many watches in a row are turned into edits together."""


class EventHandler:
    """Turns events into edits of the edges, entries of the catalogue, merges and erasures.

    Args:
        adjacency: The graph's nodes and edges.
        names: The names of its nodes.
        erasures: Its erased users.
        pending: Where new nodes and edits are gathered.
        impression_log: Its users' impressions.
        min_fraction: The least share of an item that a watch must have played to be a view.
        has_user: In a shard, a test of whether a user's id belongs to it.
    """

    def __init__(
        self,
        adjacency: Adjacency,
        names: Names,
        erasures: Erasures,
        pending: PendingEdits,
        impression_log: ImpressionLog,
        min_fraction: float,
        has_user: Callable[[str], bool] | None,
    ) -> None:
        self.catalogue: dict[int, Entry] = {}
        """The entry of each item that an event about the catalogue has named, by node."""
        self.topic_edits = TopicEdits()
        self.ignored_fields: dict[str, int] = {}
        """By the name of a field, how many events had a value in it that could not be read."""
        self.columns = ColumnBuilder()
        self.impressions = 0
        """The number of `impression` events that have been applied, repeats included."""
        self._has_user = has_user or (lambda user: True)
        self._adjacency = adjacency
        self._pending = pending
        self._min_fraction = min_fraction
        self._described: set[int] = set()
        self.identities = Identities(
            adjacency, names, erasures, pending, impression_log, self._has_user, self._write_edges
        )

    def apply(self, events: Sequence[ev.Event], times: list[float]) -> None:
        """Apply some events in order. `times` are those that the clock has given them."""
        start = 0
        for event_type, run in groupby(map(type, events)):
            stop = start + len(list(run))
            if event_type is ev.Watch:
                self._count_unreadable_lists(cast(list[ev.Watch], events[start:stop]))
            if event_type is ev.Watch and stop - start >= MIN_BULK:
                self._apply_watches(cast(list[ev.Watch], events[start:stop]), times[start:stop])
            else:
                for event, time in zip(events[start:stop], times[start:stop], strict=True):
                    self._apply_one(event, time)
            start = stop
        self._pending.flush()
        self.identities.end_batch()

    def apply_impressions(self, impressions: ImpressionColumns) -> ImpressionColumns:
        """Apply some impressions, which make no edge, and return the new ones."""
        self.impressions += len(impressions)
        identities = self.identities
        is_merged = identities.is_merged if identities.has_merged_users else None
        return identities.impressions.apply(impressions, is_merged)

    def take_described(self) -> list[int]:
        """Return the items whose entries have changed since the last call, in ascending order."""
        described = sorted(self._described)
        self._described.clear()
        return described

    def count_tags(self, item: int, changes: Mapping[str, int]) -> None:
        """Add to the number of an item's taggings. `changes` has the amount for each tag."""
        pending = self._pending
        for tag, change in changes.items():
            if change:
                pending.edits.append((COUNT, item, pending.node(TAG, tag), PAIR, change, 0))

    def _apply_one(self, event: ev.Event, time: float) -> None:
        match event:
            case ev.Item() | ev.RemoveItem() | ev.BlockItem() | ev.UnblockItem():
                self._describe(event, time)
            case ev.Impression():
                self.apply_impressions(self.columns.of_events([at_time(event, time)], [time]))
            case ev.EditTopic():
                self.topic_edits.apply(event, time)
            case ev.MergeUser():
                self.identities.merge(event.source, event.target, time)
            case ev.EraseUser():
                self.identities.erase(event.user, time)
            case _:
                self.identities.apply(event, time)

    def _write_edges(self, event: EdgeEvent, time: float) -> None:
        """Gather the edits of one event. Each is (action, a, b, kind, weight, time), as `EDIT`."""
        pending = self._pending
        match event:
            case ev.Watch():
                user = pending.node(USER, event.user)
                item = pending.node(ITEM, event.item)
                action = PROGRESS if event.keep_largest else SET
                if weight := view_weight(event, self._min_fraction):
                    pending.edits.append((action, user, item, WATCH, weight, time))
                    if event.keep_largest:
                        pending.edits.append((PROGRESS, user, item, SHORT_VIEW, 0, time))
                else:
                    pending.edits.append((action, user, item, SHORT_VIEW, 1, time))
            case ev.Unwatch():
                user = pending.node(USER, event.user)
                item = pending.node(ITEM, event.item)
                pending.edits.append((SET, user, item, WATCH, 0, time))
                pending.edits.append((SET, user, item, SHORT_VIEW, 0, time))
            case ev.Like():
                user = pending.node(USER, event.user)
                item = pending.node(ITEM, event.item)
                pending.edits.append((SET, user, item, WATCH, 1, time))
                pending.edits.append((SET, user, item, LIKE, 1, time))
            case ev.Unlike() | ev.Dislike() | ev.Undislike():
                user = pending.node(USER, event.user)
                item = pending.node(ITEM, event.item)
                kind = LIKE if isinstance(event, ev.Unlike) else DISLIKE
                weight = 1 if isinstance(event, ev.Dislike) else 0
                pending.edits.append((SET, user, item, kind, weight, time))
            case ev.Tag() | ev.Untag():
                user = NOBODY if event.user is None else pending.node(USER, event.user)
                item = pending.node(ITEM, event.item)
                tag = pending.node(TAG, event.tag)
                weight = 1 if isinstance(event, ev.Tag) else 0
                pending.edits.append((SET, user, item, tag, weight, time))
            case ev.Link():
                self._set_link(event, event.weight or 1.0, time)
            case ev.Unlink():
                self._set_link(event, 0, time)
            case _:
                assert_never(event)

    def _apply_watches(self, watches: list[ev.Watch], times: list[float]) -> None:
        """Do what `_apply_one` does for each watch, a column at a time."""
        if self.identities.has_merged_users:
            is_plain = [not self.identities.is_merged(watch.user) for watch in watches]
            for place in np.flatnonzero(np.logical_not(is_plain)).tolist():
                self.identities.apply(watches[place], times[place])
            watches = list(compress(watches, is_plain))
            times = list(compress(times, is_plain))
        users = self._pending.nodes_of(USER, [watch.user for watch in watches])
        items = self._pending.nodes_of(ITEM, [watch.item for watch in watches])
        weights = np.array([view_weight(watch, self._min_fraction) for watch in watches])
        is_view = weights > 0
        edits = np.empty(len(watches), EDIT)
        is_report = np.array([watch.keep_largest for watch in watches], np.bool_)
        edits["action"] = np.where(is_report, PROGRESS, SET)
        edits["a"] = users
        edits["b"] = items
        edits["kind"] = np.where(is_view, WATCH, SHORT_VIEW)
        edits["weight"] = np.where(is_view, weights, 1)
        edits["time"] = times
        if is_report.any():
            is_followed = is_report & is_view
            edits = edits.repeat(1 + is_followed)
            followers = np.flatnonzero(is_followed) + np.arange(1, is_followed.sum() + 1)
            edits["kind"][followers] = SHORT_VIEW
            edits["weight"][followers] = 0
        self._pending.flush()
        self._adjacency.edit(edits)

    def _count_unreadable_lists(self, watches: list[ev.Watch]) -> None:
        if count := [watch.list_id for watch in watches].count(UNREADABLE):
            self.ignored_fields["list_id"] = self.ignored_fields.get("list_id", 0) + count

    def _set_link(self, event: ev.Link | ev.Unlink, weight: float, time: float) -> None:
        """Write a link, or with a weight of 0 its tombstone. A link to itself is ignored."""
        if event.source == event.target:
            return
        kind = KIND_NAMES.index(event.kind)
        a, b = sorted(
            self._pending.node(kind, end, hidden=kind == USER and not self._has_user(end))
            for end in (event.source, event.target)
        )
        self._pending.edits.append((SET, a, b, LINK, weight, time))

    def _describe(self, event: ev.CatalogueEvent, time: float) -> None:
        """Change an item's entry, and with it the item's tags and whether it is hidden."""
        item = self._pending.node(ITEM, event.item)
        entry = self.catalogue.setdefault(item, Entry())
        old_tags = set(entry.tags)
        was_hidden = entry.hidden
        for name in event.unreadable_fields() if isinstance(event, ev.Item) else ():
            self.ignored_fields[name] = self.ignored_fields.get(name, 0) + 1
        if not entry.apply(event, time):
            return
        self._described.add(item)
        new_tags = set(entry.tags)
        self.count_tags(item, dict.fromkeys(sorted(new_tags - old_tags), 1))
        self.count_tags(item, dict.fromkeys(sorted(old_tags - new_tags), -1))
        if entry.hidden != was_hidden:
            self._pending.flush()
            records = self._adjacency.arrays.nodes
            records["hidden"][item] = entry.hidden
            records["lost_edge"][item] = True
            self._adjacency.review_viewers(item)
