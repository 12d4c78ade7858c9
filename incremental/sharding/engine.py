"""The engine of one shard. It is given its own users' events, and those that concern all."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import msgspec
import numpy as np

from ...store.checkpoint.format import Values
from ...store.events import Event
from ...store.graph.adjacency import Changes
from ...store.graph.impression_columns import NO_IMPRESSIONS, ImpressionColumns
from ...store.graph.schema import USER
from ...store.kernels.arrays import Array
from ...store.settings import Settings
from ..adsorption.remote import Remote
from ..core import Role
from ..durable import DurableEngine, has_current_layout
from ..publishing.renderer import Outdated
from .item_ids import ItemFinder
from .messages import ITEM_COUNTS, ShardMessage, Sums, SumsBuilder
from .outgoing_counts import OutgoingCounts
from .outgoing_rows import OutgoingRows
from .ownership import Ownership
from .peers import Peers
from .received_counts import ReceivedCounts
from .received_rows import ReceivedRows
from .released_state import COUNTS, ROWS, with_items_divided
from .send_queue import ALL_SHARDS

_decode = msgspec.msgpack.Decoder(ShardMessage).decode


class Addressed(NamedTuple):
    """An encoded message, and the index of the shard that it is for."""

    shard: int
    message: bytes


class ShardEngine:
    """Adds the exchange with other shards to a durable engine that has one shard's role.

    It does no I/O. Its caller delivers what `take_messages` yields, and gives the messages for this
    shard to `receive`.

    Args:
        settings: The settings that all shards share.
        ownership: This shard's share of the users and of the items.
    """

    def __init__(self, settings: Settings, ownership: Ownership) -> None:
        shard = ownership.shard
        topic_shards = ownership.topic_shards(settings)
        if not topic_shards >> shard.index & 1:
            settings = msgspec.structs.replace(settings, clustering="off")
        # The first shard chooses the trend's half-life and weights for all, and writes the ranks.
        role = Role(
            ownership,
            follows_half_life=shard.index > 0,
            computes_centrality=shard.index == 0 or settings.authority_boost > 0,
        )
        self._durable = DurableEngine(settings, role)
        self.core = core = self._durable.core
        core.trend.trend_weights.is_learnt &= shard.index == 0
        self.feed = self._durable.feed
        self.ranker = self._durable.ranker
        self.ownership = ownership
        self.peers = Peers(shard.index, shard.count)
        self.was_complete = False
        """Whether this state has ever held all that the other shards have for it."""
        self.sends_results = False
        """Whether this shard sends its items' totals and labels. A new worker holds them back
        until it has every shard's partial sums, since they would lack what the last one knew."""
        core.adsorption.set_remote(Remote.of(shard.count, shard.index))
        self._item_finder = ItemFinder(core.graph)
        self._rows = ReceivedRows(core)
        self._counts = ReceivedCounts(core, ownership, self._rows)
        self._outgoing_counts = OutgoingCounts(core, ownership, self._counts)
        self._outgoing_rows = OutgoingRows(core, ownership, self._counts, topic_shards)
        rows = self._outgoing_rows
        self._queues = (self._outgoing_counts.queue, rows.labels, rows.wide, rows.coviews)
        self._rows.on_changed_coviews = rows.note_changed_coviews
        self._sent_half_life = core.trend.half_life
        self._durable.add_extension(ROWS, self._rows)
        self._durable.add_extension(COUNTS, self._counts)
        core.add_listener(self)

    @property
    def unsent(self) -> int:
        """Return how much waits to be sent to the other shards, or to be taken in from them."""
        queued = sum(queue.pending for queue in self._queues)
        queued += len(self._outgoing_rows.wanted_users) + self._rows.pending
        return queued + (self.peers.has_news or self.peers.owes_resync)

    def apply(
        self,
        events: Iterable[Mapping[str, object] | Event],
        impressions: ImpressionColumns = NO_IMPRESSIONS,
    ) -> None:
        """Apply one batch of the events that `Ownership.recipients` gives to this shard."""
        self.core.apply(events, impressions)

    def receive(self, messages: Iterable[bytes]) -> None:
        """Take in encoded messages from any shards and standbys, and update the models."""
        has_changed = False
        for message in _readable(messages):
            is_admitted = self.peers.admit(message)
            if is_admitted:
                has_changed |= self._take(message)
            if (is_admitted or message.standby) and self.peers.take_request(message):
                self._resend(1 << message.shard)
        if has_changed:
            self.core.update_models()
        self._rows.follow_new_items()
        if self.peers.has_all_partial_sums:
            self.begin_to_send_results()

    def begin_to_send_results(self) -> None:
        """Stop holding back our items' results, as when the shards that are awaited are down."""
        if not self.sends_results:
            self.sends_results = True
            self._resend(ALL_SHARDS)

    def take_messages(self, is_idle: bool) -> Iterator[Addressed]:
        """Yield messages with all that is due, and some of what can wait.

        Args:
            is_idle: Whether no events are coming, so that the messages may be filled up with the
                rows that can wait.
        """
        while True:
            builders = defaultdict[int, SumsBuilder](SumsBuilder)
            self._outgoing_counts.take(builders, is_idle, self.sends_results)
            self._outgoing_rows.take(builders, is_idle, self.sends_results)
            if not any(queue.resync_backlog for queue in self._queues):
                self.peers.answer_requests(self.sends_results)
            for shard, peer in self.peers.others.items():
                if shard in builders or peer.has_news:
                    sums = builders[shard].build(self.core.graph) if shard in builders else None
                    yield self._message(shard, sums, self._half_life_to_follow)
            if not any(queue.due for queue in self._queues):
                return

    def heartbeats(self, is_current: bool = True) -> list[Addressed]:
        """Return a message with no sums for each other shard. It shows whether any was lost.

        Args:
            is_current: Whether this state is as new as what the others have from this shard.
        """
        half_life = self._half_life_to_follow if is_current else 0.0
        return [self._message(shard, None, half_life) for shard in self.peers.others]

    def save(self) -> Values:
        """Return the whole state, with what was received. Its arrays are not copies."""
        return self._durable.save() | {"was_whole": self.was_complete}

    def restore(self, values: Values, *, recompute: bool) -> None:
        """Give a new engine a saved state, as `DurableEngine.restore` does.

        Args:
            values: What `save` returned, in this version or in an earlier one.
            recompute: Whether to take only this shard's facts, and nothing that was received.
        """
        has_sums = not recompute and has_current_layout(values)
        if has_sums:
            values = with_items_divided(values, self.ownership)
        self._durable.restore(values, recompute=recompute)
        self.was_complete = values["was_whole"] and has_sums

    def note_batch(self, changes: Changes, recomputed: Array, outdated: Outdated) -> None:
        """Queue what an update has changed for the other shards. See `ChangeListener`."""
        self._rows.note_batch(changes)
        self._outgoing_counts.note_batch(changes, outdated.recounted_items)
        self._outgoing_rows.note_batch(changes, outdated.recounted_items)
        self._outgoing_rows.note_recomputed(recomputed)
        if self._sent_half_life != self._half_life_to_follow:
            self._sent_half_life = self._half_life_to_follow
            for peer in self.peers.others.values():
                peer.has_news = True

    def note_recomputed(self, nodes: Array) -> None:
        """Queue the rows of those of some recomputed nodes that have moved enough."""
        self._outgoing_rows.note_recomputed(nodes)

    def note_release(self) -> None:
        """Take the items whose nodes may be given to others out of the rows received."""
        self._rows.note_release()

    @property
    def _half_life_to_follow(self) -> float:
        trend = self.core.trend
        return 0.0 if trend.follows_half_life else trend.half_life

    def _message(self, shard: int, sums: Sums | None, half_life: float) -> Addressed:
        message = self.peers.next_message(shard, sums, half_life)
        if half_life:
            message.trend_weights = self.core.trend.trend_weights.weights.tolist()
        return Addressed(shard, msgspec.msgpack.encode(message))

    def _resend(self, shards: int) -> None:
        self._outgoing_counts.resend(shards)
        self._outgoing_rows.resend(shards)

    def _take(self, message: ShardMessage) -> bool:
        """Take in an admitted message, and return whether the models must be updated."""
        shard = message.shard
        has_changed = bool(message.half_life and self.core.trend.follow(message.half_life))
        if message.trend_weights:
            self.core.trend.trend_weights.follow(message.trend_weights)
        if message.sums:
            self._take_sums(shard, message.sequence, message.sums)
            has_changed = True
        gap_sequence = self.peers.others[shard].gap_sequence
        answers = {True: self.peers.take_partial_answer, False: self.peers.take_full_answer}
        for of_our_items, take_answer in answers.items():
            if take_answer(message):
                gone = self._counts.left_out(shard, gap_sequence, of_our_items)
                self._take_counts(shard, gap_sequence, gone, {})
                has_changed = True
        self.was_complete = self.was_complete or not self.peers.awaited
        return has_changed

    def _take_sums(self, shard: int, sequence: int, sums: Sums) -> None:
        graph = self.core.graph
        items = self._item_finder.nodes_of(sums.items)
        if sums.counts:
            counts = np.frombuffer(sums.counts, ITEM_COUNTS).copy()
            counts["item"] = items[counts["item"]]
            tags = {int(items[place]): of_item for place, of_item in sums.tags.items()}
            self._take_counts(shard, sequence, counts, tags)
        for rows in sums.rows:
            self._rows.take(shard, rows, items)
        if sums.wanted_users:
            users = graph.names.find_all(USER, sums.wanted_users)
            self._outgoing_rows.send_labels(users[users > 0], 1 << shard)

    def _take_counts(
        self, shard: int, sequence: int, counts: Array, tags: Mapping[int, dict[str, int]]
    ) -> None:
        self._outgoing_counts.note_received(shard, counts)
        newly_named = self._counts.take(shard, sequence, counts, tags)
        self._outgoing_rows.note_new_readers(shard, newly_named)


def _readable(messages: Iterable[bytes]) -> Iterator[ShardMessage]:
    """Decode messages. One that cannot be read counts as lost, and the next one shows the gap."""
    for message in messages:
        with suppress(msgspec.DecodeError):
            yield _decode(message)
