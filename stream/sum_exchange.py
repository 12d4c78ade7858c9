"""When a shard sends its partial sums, and how long it waits for those of the others."""

import logging
import math
import time
from collections.abc import Iterable

from ..incremental.sharding.engine import Addressed, ShardEngine
from .catching_up import FAR_BEHIND, Phase
from .kafka.exchange import Partials

__all__: list[str] = []

log = logging.getLogger("ripplerec.stream.shards")

LINGER_SECONDS = 0.02
"""Messages are this far apart while events come. Each costs its recipient an update of models."""
LINGER_SECONDS_PER_SHARD = 0.003
"""They are further apart among many shards, each of which sends one to each other."""
IDLE_LINGER_SECONDS = 0.1
"""Messages are this far apart while no events come."""
LINGER_PER_COST = 6
LONGEST_LINGER_SECONDS = 0.25
"""Messages are also this many times as far apart as an exchange takes, up to this long. Rows that
change again meanwhile are sent once, which matters on a large catalogue."""
BEHIND_LINGER_SECONDS = 0.5
LONGEST_BEHIND_LINGER_SECONDS = 5.0
"""They are between these apart while the shard is far behind, and its lists are late anyway."""
BEHIND_BATCHES = 10
"""A shard is far behind while more than this many batches wait in Kafka."""
HEARTBEAT_SECONDS = 0.5
"""With nothing new to send, a shard still sends each other one a message this often."""
STANDBY_REQUEST_SECONDS = 3.0
"""A worker stands by for this long before it requests all the other shards' sums."""
PATIENCE_SECONDS = 5.0
"""A shard that has sent nothing for this long is down. A restored one waits so long for it."""


class SumExchange:
    """Carries messages between a shard's engine and Kafka, at a pace that suits the load.

    Args:
        engine: The engine that makes and takes the messages.
        partials: The connection to the topic of partial sums, which the caller closes.
    """

    def __init__(self, engine: ShardEngine, partials: Partials) -> None:
        self._engine = engine
        self._partials = partials
        self._elected_at = math.inf
        self._stood_by_at = -math.inf
        self._applied_at = -math.inf
        self._sent_at = -math.inf
        self._heartbeat_at = -math.inf
        self._cost = 0.0
        """The seconds that making and taking messages has cost since the last were due."""
        self._has_warned = False

    @property
    def are_others_catching_up(self) -> bool:
        """Return whether a running shard works off a backlog."""
        silent_since = time.monotonic() - PATIENCE_SECONDS
        peers = self._engine.peers.others.values()
        return any(peer.is_catching_up and peer.heard_at > silent_since for peer in peers)

    def stand_by(self) -> None:
        """Stop speaking for the shard."""
        self._engine.peers.stand_by()
        self._elected_at = math.inf
        self._stood_by_at = time.monotonic()

    def take_over(self) -> None:
        """Speak for the shard from now on."""
        self._engine.peers.begin_generation()
        self._elected_at = time.monotonic()

    def note_batch(self) -> None:
        """Take note that a batch has been applied, so that the shard is not idle."""
        self._applied_at = time.monotonic()

    def receive(self) -> bool:
        """Give the engine the messages that have come, and return whether it may publish lists.

        It may once it has all that the others have for it. If it had that before a restart, it
        does not wait for shards that are down.
        """
        engine = self._engine
        messages = self._partials.take_received()
        started = time.monotonic()
        engine.receive(messages)
        if messages:
            self._cost += time.monotonic() - started
        awaited = engine.peers.awaited
        if not awaited:
            return True
        peers = engine.peers.others
        silent_since = time.monotonic() - PATIENCE_SECONDS
        down = [
            shard
            for shard in awaited
            if max(peers[shard].heard_at, self._elected_at) < silent_since
        ]
        if down and not self._has_warned:
            names = ", ".join(f"{shard}/{engine.ownership.shard.count}" for shard in down)
            log.warning("waiting to hear from shard %s, with the same settings and version", names)
            self._has_warned = True
        running = set(awaited).difference(down)
        if engine.was_complete and all(peers[shard].has_sent_partial_sums for shard in running):
            engine.begin_to_send_results()
        return engine.was_complete and not running

    def send(self, is_current: bool, lag: int, phase: Phase) -> None:
        """Send what has changed, or heartbeats, if it is time for messages.

        Args:
            is_current: Whether our state is as new as what the others have from this shard. If
                not, only heartbeats are sent.
            lag: How many messages wait in Kafka.
            phase: What this shard does about a backlog.
        """
        engine = self._engine
        if self._partials.is_clogged:
            return
        now = time.monotonic()
        is_applying = phase is Phase.APPLYING
        is_working = is_applying or (phase is not Phase.LIVE and engine.core.has_stale_signals)
        has_changes = is_working or (phase is not Phase.LIVE and engine.unsent > 0)
        engine.peers.say_catching_up(is_current and (has_changes or lag >= FAR_BEHIND))
        is_idle = now - self._applied_at > IDLE_LINGER_SECONDS
        is_behind = is_working or lag > BEHIND_BATCHES * engine.core.settings.batch_size
        may_send_sums = is_current and (engine.peers.owes_resync or not is_applying)
        if now - self._sent_at >= self._linger(is_idle, is_behind) and engine.unsent:
            if may_send_sums:
                self._sent_at = now
                self._send_all(engine.take_messages(is_idle))
                self._cost = time.monotonic() - now
            elif engine.peers.has_news:
                self._heartbeat_at = -math.inf
        if now - self._heartbeat_at >= HEARTBEAT_SECONDS:
            self._heartbeat_at = now
            self._send_all(engine.heartbeats(is_current))

    def send_as_standby(self) -> None:
        """Request what is missing here, once this worker has stood by for a while.

        Every worker stands by until its first election, and most are elected soon.
        """
        now = time.monotonic()
        has_waited = now - self._stood_by_at > STANDBY_REQUEST_SECONDS
        is_due = has_waited and now - self._heartbeat_at > HEARTBEAT_SECONDS
        if is_due and self._engine.peers.awaited and not self._partials.is_clogged:
            self._heartbeat_at = now
            self._send_all(self._engine.heartbeats(is_current=False))

    def _send_all(self, messages: Iterable[Addressed]) -> None:
        for shard, message in messages:
            self._partials.send(shard, message)

    def _linger(self, is_idle: bool, is_behind: bool) -> float:
        """Return the seconds between messages."""
        peers = self._engine.peers
        least = IDLE_LINGER_SECONDS if is_idle else LINGER_SECONDS
        least = max(least, LINGER_SECONDS_PER_SHARD * self._engine.ownership.shard.count)
        if peers.owes_resync or peers.has_news:
            return least
        least = BEHIND_LINGER_SECONDS if is_behind else least
        longest = LONGEST_BEHIND_LINGER_SECONDS if is_behind else LONGEST_LINGER_SECONDS
        return max(least, min(LINGER_PER_COST * self._cost, longest))
