"""When a shard sends its partial sums, and how long it waits for those of the others."""

import logging
import math
import time

from ..incremental.sharding.engine import ShardEngine
from .kafka.exchange import Partials

__all__: list[str] = []

log = logging.getLogger("ripplerec.stream.shards")

LINGER_SECONDS = 0.02
"""Messages are this far apart while events come. Each costs every shard an update of its models."""
IDLE_LINGER_SECONDS = 0.1
"""Messages are this far apart while no events come."""
BEHIND_LINGER_SECONDS = 0.5
"""Messages are this far apart while the shard is far behind, and its lists are late in any case."""
BEHIND_BATCHES = 10
"""A shard is far behind while more than this many batches wait in Kafka."""
HEARTBEAT_SECONDS = 0.5
"""With nothing new to send, a shard still sends a message this often."""
STANDBY_REQUEST_SECONDS = 3.0
"""A worker stands by for this long before it requests all the other shards' sums."""
PATIENCE_SECONDS = 5.0
"""A restored shard holds its lists back for this long, for a shard that is down."""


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
        self._has_warned = False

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

        It may once it has all the others' sums. If it had them before a restart, it waits only
        `PATIENCE_SECONDS` for shards that send nothing.
        """
        self._engine.receive(self._partials.take_received())
        peers = self._engine.peers
        awaited = peers.awaited
        are_down = all(not peers.others[shard].last_sequence for shard in awaited)
        is_overdue = time.monotonic() - self._elected_at > PATIENCE_SECONDS and are_down
        if is_overdue and awaited and not self._has_warned:
            count = self._engine.ownership.shard.count
            names = ", ".join(f"{shard}/{count}" for shard in awaited)
            log.warning("waiting to hear from shard %s, with the same settings", names)
            self._has_warned = True
        return not awaited or (is_overdue and self._engine.was_complete)

    def send(self, is_current: bool, lag: int) -> None:
        """Send the sums that have changed, or a heartbeat, if it is time for a message.

        Args:
            is_current: Whether our sums are as new as those that the others have of this shard.
                If not, only heartbeats are sent.
            lag: How many messages wait in Kafka.
        """
        engine = self._engine
        now = time.monotonic()
        is_idle = now - self._applied_at > IDLE_LINGER_SECONDS
        linger = IDLE_LINGER_SECONDS if is_idle else self._busy_linger(lag)
        has_news = engine.unsent if is_current else engine.peers.has_news
        if now - self._sent_at < (linger if has_news else HEARTBEAT_SECONDS):
            return
        self._sent_at = now
        if self._partials.is_clogged:
            return
        for message in engine.take_messages(is_idle) if is_current else [engine.heartbeat()]:
            self._partials.send(message)

    def send_as_standby(self) -> None:
        """Request the sums that are missing here, once this worker has stood by for a while.

        Every worker stands by until its first election, and most are elected soon.
        """
        now = time.monotonic()
        has_waited = now - self._stood_by_at > STANDBY_REQUEST_SECONDS
        is_due = has_waited and now - self._sent_at > HEARTBEAT_SECONDS
        if is_due and self._engine.peers.awaited and not self._partials.is_clogged:
            self._sent_at = now
            self._partials.send(self._engine.heartbeat())

    def _busy_linger(self, lag: int) -> float:
        """Return the seconds between messages while events come."""
        peers = self._engine.peers
        is_behind = lag > BEHIND_BATCHES * self._engine.core.settings.batch_size
        is_urgent = peers.owes_resync or peers.has_news
        return BEHIND_LINGER_SECONDS if is_behind and not is_urgent else LINGER_SECONDS
