"""The engine of one shard. It is given its own users' events, and those that concern all."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

import msgspec

from ...store.checkpoint.format import Values
from ...store.events import Event
from ...store.graph.adjacency import Changes
from ...store.graph.impression_columns import NO_IMPRESSIONS, ImpressionColumns
from ...store.graph.schema import USER
from ...store.kernels.arrays import Array
from ...store.settings import Settings
from ..core import Role
from ..durable import DurableEngine, has_current_layout
from ..publishing.renderer import Outdated
from .incoming import Incoming
from .messages import ShardMessage, Sums
from .outgoing import Outgoing
from .ownership import Ownership
from .peers import Peers

_decode = msgspec.msgpack.Decoder(ShardMessage).decode


class ShardEngine:
    """Adds the exchange of partial sums to a durable engine that has one shard's role.

    It does no I/O. Its caller sends what `take_messages` yields to all other shards, and gives
    their messages to `receive`.

    Args:
        settings: The settings that all shards share.
        ownership: This shard's share of the users and of the keys.
    """

    def __init__(self, settings: Settings, ownership: Ownership) -> None:
        shard = ownership.shard
        if not (ownership.has_topics or settings.prunes_by_topic):
            settings = msgspec.structs.replace(settings, clustering="off")
        # The first shard chooses the trend's half-life for all, and writes the ranks.
        role = Role(
            ownership,
            follows_half_life=shard.index > 0,
            computes_centrality=shard.index == 0 or settings.authority_boost > 0,
            has_ranker=False,
        )
        self._durable = DurableEngine(settings, role)
        self.core = self._durable.core
        self.feed = self._durable.feed
        self.ranker = self._durable.ranker
        self.ownership = ownership
        self.peers = Peers(shard.index, shard.count)
        self.was_complete = False
        """Whether this state has ever held every other shard's sums."""
        core = self.core
        self._incoming = Incoming(core.graph, core.adsorption, core.trend, shard.count)
        self._outgoing = Outgoing(core.graph, core.adsorption, core.trend, self._incoming, settings)
        self._sent_half_life = core.trend.half_life
        """The view counts that the others have from us were decayed by this half-life."""
        self._durable.add_extension("incoming", self._incoming)
        core.add_listener(self)

    @property
    def unsent(self) -> int:
        """Return how much waits to be sent to the other shards."""
        return self._outgoing.pending + (self.peers.has_news or self.peers.owes_resync)

    def apply(
        self,
        events: Iterable[Mapping[str, object] | Event],
        impressions: ImpressionColumns = NO_IMPRESSIONS,
    ) -> None:
        """Apply one batch of the events that `Ownership.recipients` gives to this shard."""
        self.core.apply(events, impressions)

    def receive(self, messages: Iterable[bytes]) -> None:
        """Take in encoded messages from any shards and standbys, and update the models."""
        peers = self.peers
        has_changed = False
        for message in _readable(messages):
            if message.sender < 0 and peers.take_request(message):
                self._outgoing.resend_everything()
            if not peers.admit(message):
                continue
            if message.half_life:
                has_changed |= self.core.trend.follow(message.half_life)
            if message.sums:
                self._take_sums(message, message.sums)
                has_changed = True
            if peers.take_request(message):
                self._outgoing.resend_everything()
            if peers.take_answer(message):
                gap_sequence = peers.others[message.sender].gap_sequence
                self._incoming.forget_before(message.sender, gap_sequence)
                self.was_complete = self.was_complete or not peers.awaited
                has_changed = True
        if has_changed:
            self.core.update_models()

    def take_messages(self, is_idle: bool) -> Iterator[bytes]:
        """Yield encoded messages with all that is due, and some of what can wait: at least one.

        Args:
            is_idle: Whether no events are coming, so that a message may be filled up with the rows
                that can wait.
        """
        outgoing = self._outgoing
        trend = self.core.trend
        half_life = 0.0 if trend.follows_half_life else trend.half_life
        while True:
            sums = outgoing.take(is_idle) if outgoing.pending else None
            if self.peers.owes_resync and not outgoing.resync_backlog:
                self.peers.answer_requests()
            yield msgspec.msgpack.encode(self.peers.next_message(sums, half_life))
            if not outgoing.urgent:
                return

    def heartbeat(self) -> bytes:
        """Return a message with no sums, for while ours are older than those the others have."""
        return msgspec.msgpack.encode(self.peers.next_message(None, 0))

    def resend_counts(self) -> None:
        """Have the view counts of all our items sent again."""
        self._outgoing.resend_counts()

    def save(self) -> Values:
        """Return the whole state, with the sums received. Its arrays are not copies."""
        return self._durable.save() | {"was_whole": self.was_complete}

    def restore(self, values: Values, *, recompute: bool) -> None:
        """Give a new engine a saved state, as `DurableEngine.restore` does.

        Args:
            values: What `save` returned.
            recompute: Whether to take only this shard's facts, and none of the sums received.
        """
        self._durable.restore(values, recompute=recompute)
        has_sums = not recompute and has_current_layout(values)
        self.was_complete = values["was_whole"] and has_sums

    def note_batch(self, changes: Changes, recomputed: Array, outdated: Outdated) -> None:
        """Queue the sums that an update has changed. See `ChangeListener`."""
        self._incoming.note_batch(changes)
        self._outgoing.note_batch(changes)
        self._outgoing.note_drift(recomputed)
        if self._sent_half_life != self.core.trend.half_life:
            self._sent_half_life = self.core.trend.half_life
            self.resend_counts()

    def note_recomputed(self, nodes: Array) -> None:
        """Queue the sums of those of some recomputed nodes that have drifted enough."""
        self._outgoing.note_drift(nodes)

    def note_release(self) -> None:
        """Take the items whose nodes may be given to others out of the sums received."""
        self._incoming.note_release()

    def _take_sums(self, message: ShardMessage, sums: Sums) -> None:
        """Store a message's sums, and queue the labels of our users that its sender wants."""
        changed_items = self._incoming.take(message.sender, message.sequence, sums)
        self.core.topics.note_changed_coviews(changed_items)
        users = self.core.graph.names.find_all(USER, sums.wanted_users)
        self._outgoing.resend(users[users > 0])


def _readable(messages: Iterable[bytes]) -> Iterator[ShardMessage]:
    """Decode messages. One that cannot be read counts as lost, and the next one shows the gap."""
    for message in messages:
        with suppress(msgspec.DecodeError):
            yield _decode(message)
