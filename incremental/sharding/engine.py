"""The engine of one shard. It is given its own users' events, and those that concern all."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import msgspec

from ...store.checkpoint.format import Values
from ...store.events import EraseUser, Event, Link, Unlink
from ...store.fingerprints import USER_KIND, fingerprint
from ...store.graph.adjacency import Changes
from ...store.graph.schema import USER
from ...store.kernels.arrays import Array
from ...store.records.table import Records, RecordType
from ...store.settings import Settings
from ..durable import DurableEngine
from ..publishing.recent import PRIVATE
from ..publishing.renderer import Outdated
from .incoming import Incoming
from .messages import Message
from .outgoing import Outgoing
from .ownership import Ownership
from .peers import Peers

_decode = msgspec.msgpack.Decoder(Message).decode


def _readable(messages: Iterable[bytes]) -> Iterator[Message]:
    """One that cannot be read counts as lost, and its sender's next one shows the gap."""
    for message in messages:
        with suppress(msgspec.DecodeError):
            yield _decode(message)


def recipients(event: Event, ownership: Ownership) -> Iterable[int]:
    """The shards that must apply an event. An erased user may have friends in any."""
    user = getattr(event, "user", None)
    if user is not None and not isinstance(event, EraseUser):
        return (ownership.owner(user),)
    if isinstance(event, Link | Unlink) and event.kind == "user":
        return {ownership.owner(event.source), ownership.owner(event.target)}
    return range(ownership.shard.count)


class ShardEngine(DurableEngine):
    def __init__(self, settings: Settings, ownership: Ownership) -> None:
        self.ownership, shard = ownership, ownership.shard
        self._shards = shard.count
        if not (ownership.has_topics or settings.prunes_by_topic):
            settings = msgspec.structs.replace(settings, clustering="off")
        super().__init__(settings)
        self._graph.is_ours, self._renderer.has_nodes = ownership.has_user, ownership.has_nodes
        self._trend.is_led = shard.index > 0
        self._centrality.is_wanted = shard.index == 0 or settings.authority_boost > 0
        models = self._graph, self._adsorption, self._trend
        self._incoming = Incoming(*models, shard.count)
        self._outgoing = Outgoing(*models, self._incoming, settings)
        self.peers = Peers(shard.index, shard.count)
        self.was_whole = False
        """Whether this state has ever held every other shard's sums."""
        self._told_half_life = self._trend.half_life

    @property
    def unsent(self) -> int:
        return self._outgoing.pending + (self.peers.has_news or self.peers.is_asked)

    def begin_era(self) -> None:
        """Call it on taking the shard. The others then ask for everything."""
        self.peers.begin_era()

    def hear(self, messages: Iterable[bytes]) -> None:
        """Take in messages from any shards."""
        peers, has_changed = self.peers, False
        for message in _readable(messages):
            if message.sender < 0 and peers.asks_anew(message):
                self._outgoing.repeat_everything()
            if not peers.admit(message):
                continue
            if message.half_life:
                has_changed |= self._trend.follow(message.half_life)
            if sums := message.sums:
                self._topics.relink(self._incoming.take(message.sender, message.stamp, sums))
                users = self._graph.names.find_all(USER, sums.wanted)
                self._outgoing.repeat(users[users > 0])
                has_changed = True
            if peers.asks_anew(message):
                self._outgoing.repeat_everything()
            if peers.completes(message):
                self._incoming.forget_before(message.sender, peers.others[message.sender].gap)
                self.was_whole, has_changed = self.was_whole or not peers.awaited, True
        if has_changed:
            self._update(0)

    def tell(self, is_idle: bool) -> Iterator[bytes]:
        """Messages with all that is due, and some of what can wait. There is at least one."""
        outgoing = self._outgoing
        half_life = 0.0 if self._trend.is_led else self._trend.half_life
        while True:
            sums = outgoing.take(is_idle) if outgoing.pending else None
            if self.peers.is_asked and not outgoing.owed:
                self.peers.answer()
            yield msgspec.msgpack.encode(self.peers.message(sums, half_life))
            if not outgoing.urgent:
                return

    def greeting(self) -> bytes:
        """A message with no sums, for while ours are older than those that the others have."""
        return msgspec.msgpack.encode(self.peers.message(None, 0))

    def save(self) -> Values:
        return super().save() | {"was_whole": self.was_whole}

    def restore(self, values: Values, *, recompute: bool) -> None:
        super().restore(values, recompute=recompute)
        self.was_whole = values["was_whole"] and not self._recomputes(values, recompute)

    def drain(self) -> list[Records]:
        """The head is always written, since other shards' samples change unseen."""
        records = super().drain() or [Records(RecordType.HEAD, [0], [self._renderer.head(False)])]
        return self._kept(records)

    def unexplained(self, part: RecordType, names: Sequence[int | str]) -> list[Records]:
        found = super().unexplained(part, [n for n in names if self.ownership.has_key(part, n)])
        if part is RecordType.USER_LIST:
            keys = [fingerprint(USER_KIND, str(name)) for name in found[0].names]
            found += [Records(private, keys, None) for private in PRIVATE[USER]]
        return found

    def _heal_others(self) -> bool:
        return self._incoming.heal()

    def _kept(self, records: list[Records]) -> list[Records]:
        return list(map(self.ownership.kept, records))

    def _components(self) -> dict[str, object]:
        return super()._components() | {"incoming": self._incoming}

    def _after_batch(self, changes: Changes, recomputed: Array, outdated: Outdated) -> None:
        super()._after_batch(changes, recomputed, outdated)
        self._incoming.note_batch(changes)
        self._outgoing.note_batch(changes)
        self._outgoing.note_drift(recomputed)
        if self._told_half_life != self._trend.half_life:
            self._told_half_life = self._trend.half_life
            self._outgoing.repeat_counts()

    def _after_release(self) -> None:
        super()._after_release()
        self._incoming.note_release()

    def _after_work(self, recomputed: Array) -> None:
        super()._after_work(recomputed)
        self._outgoing.note_drift(recomputed)
