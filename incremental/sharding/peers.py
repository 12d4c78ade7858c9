"""Keeps what each shard has from the others complete, whatever happens to their messages.

A worker starts a *generation* when it takes a shard, and messages from an earlier generation are
ignored. The messages to each shard have rising *sequence numbers*, and name the previous one. One
that is not newer than the last received is thus a repeat, or late. One that shows a gap makes its
receiver request a *resync*, in each of its own messages, until the sender has answered it.

The answer has two stages. The first says that all partial sums have been sent again. The second
says so of the results for the sender's own items, which a new worker can give only once it has the
first answer from everyone.

A worker can be left with an earlier generation than one that has ended: it was paused and then won
its shard back, or its clock is slow. The others then tell it so, and it starts a later one.

A standby receives the messages of its shard, and sends no sums. It makes its requests under a
number of its own, so that the others answer it and go on listening to the shard's worker.
"""

import math
import secrets
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from .messages import ShardMessage, Sums

REMEMBERED_STANDBYS = 16
"""The requests of this many standbys of each shard are remembered, and earlier ones forgotten."""
GENERATION_STEP = 10**9
"""A generation that follows a known one is this much greater, and so are its sequence numbers."""
ENDED_AFTER_SECONDS = 3.0
"""A generation has ended once only an earlier one of its shard has been heard for this long."""


@dataclass
class ResyncRequest:
    """Another worker's latest request for a resync. An id is a time in nanoseconds."""

    id: int = 0
    partly_answered: int = 0
    """This is its latest request for which we have sent all partial sums."""
    fully_answered: int = 0


@dataclass
class Peer:
    """The messages to and from another shard."""

    sequence: int
    """This is the sequence number of our latest message to it."""
    has_news: bool = True
    """Whether it must be sent a message, even with no sums."""
    requests: dict[int, ResyncRequest] = field(default_factory=dict)
    """These are those of its worker, under 0, and of its standbys, the oldest first."""
    generation: int = 0
    last_sequence: int = 0
    """This is the sequence number of its latest message, or 0 before the first."""
    gap_sequence: int = 0
    """This is the sequence number at which we last found a gap."""
    our_request: int | None = None
    """This is our open request for a resync: None before its first message, and 0 once met."""
    has_sent_partial_sums: bool = False
    """Whether it has given the first answer to our latest request."""
    heard_at: float = 0.0
    """This is the monotonic time of its latest message."""
    is_catching_up: bool = False
    """Whether that message said so."""
    ignored_since: float = math.inf
    """This is the monotonic time of the first message of an earlier generation since that one."""
    ended_generation: int = 0
    """This is `generation` if that has ended, and otherwise 0."""


class Peers:
    """One shard's side of the protocol. It reads and writes the numbers in messages.

    Args:
        index: The index of our shard.
        count: The number of shards.
    """

    def __init__(self, index: int, count: int) -> None:
        self._index = index
        self._standby = 0
        self._is_catching_up = False
        self._generation = time.time_ns()
        self.others = {shard: Peer(self._generation) for shard in range(count) if shard != index}

    @property
    def awaited(self) -> list[int]:
        """Return the shards from which something may be missing here."""
        return [shard for shard, peer in self.others.items() if peer.our_request != 0]

    @property
    def has_all_partial_sums(self) -> bool:
        """Return whether no shard's partial sums for our items are missing."""
        return all(peer.has_sent_partial_sums for peer in self.others.values())

    @property
    def has_news(self) -> bool:
        """Return whether a message must be sent, even with no sums."""
        return any(peer.has_news for peer in self.others.values())

    @property
    def owes_resync(self) -> bool:
        """Return whether a request for a resync has yet to be fully answered."""
        return any(request.id != request.fully_answered for _, request in self._requests())

    def stand_by(self) -> None:
        """Stop speaking for the shard, and send later messages as a standby."""
        self._standby = 1 + secrets.randbits(31)

    def begin_generation(self, after: int = 0) -> None:
        """Speak for the shard from now on, which makes the others request a resync.

        What has been received from them stays.

        Args:
            after: A generation that the new one must follow, whatever the clock says.
        """
        self._standby = 0
        self._generation = max(time.time_ns(), after + GENERATION_STEP)
        for peer in self.others.values():
            peer.sequence = self._generation
            peer.has_news = True
            peer.requests = {}

    def say_catching_up(self, is_catching_up: bool) -> None:
        """Have later messages say whether this shard works off a backlog."""
        self._is_catching_up = is_catching_up

    def admit(self, message: ShardMessage) -> bool:
        """Take note of a message, and return whether it is the latest of another shard's worker.

        If it shows a gap, our next messages request a resync.
        """
        peer = self.others.get(message.shard)
        if peer is None or message.standby:
            return False
        if message.ended_generation > self._generation and not self._standby:
            self.begin_generation(after=message.ended_generation)
        now = time.monotonic()
        if message.generation < peer.generation:
            peer.ignored_since = min(peer.ignored_since, now)
            if now - peer.ignored_since >= ENDED_AFTER_SECONDS:
                peer.ended_generation = peer.generation
            return False
        peer.ignored_since = math.inf
        peer.ended_generation = 0
        if message.generation > peer.generation:
            peer.generation = message.generation
            peer.last_sequence = 0
            peer.requests.pop(0, None)
        # Only a message with sums takes a new sequence number.
        if message.sequence < peer.last_sequence + bool(message.sums):
            return False
        if message.previous_sequence > peer.last_sequence:
            peer.gap_sequence = message.sequence
            peer.our_request = time.time_ns()
            peer.has_sent_partial_sums = False
            peer.has_news = True
        peer.last_sequence = message.sequence
        peer.heard_at = now
        peer.is_catching_up = message.is_catching_up
        return True

    def take_request(self, message: ShardMessage) -> bool:
        """Return whether a message, admitted or a standby's, makes a new request for a resync."""
        peer = self.others.get(message.shard)
        if peer is None or self._standby or not message.resync_request:
            return False
        request = peer.requests.setdefault(message.standby, ResyncRequest())
        for standby in [number for number in peer.requests if number][:-REMEMBERED_STANDBYS]:
            del peer.requests[standby]
        is_new = message.resync_request > request.id
        request.id = max(request.id, message.resync_request)
        return is_new

    def take_partial_answer(self, message: ShardMessage) -> bool:
        """Return whether an admitted message brings the first answer to our request."""
        peer = self.others[message.shard]
        answer = message.partial_answers.get(self._standby)
        if peer.has_sent_partial_sums or not peer.our_request or answer != peer.our_request:
            return False
        peer.has_sent_partial_sums = True
        return True

    def take_full_answer(self, message: ShardMessage) -> bool:
        """Return whether an admitted message ends the resync that we have requested."""
        peer = self.others[message.shard]
        if not peer.our_request or message.full_answers.get(self._standby) != peer.our_request:
            return False
        peer.our_request = 0
        return True

    def answer_requests(self, with_results: bool) -> None:
        """Have the next messages say that what was requested has been sent.

        Args:
            with_results: Whether that holds for our items' results, beside the partial sums.
        """
        for peer, request in self._requests():
            fully_answered = request.id if with_results else request.fully_answered
            if (request.partly_answered, request.fully_answered) != (request.id, fully_answered):
                request.partly_answered = request.id
                request.fully_answered = fully_answered
                peer.has_news = True

    def next_message(self, shard: int, sums: Sums | None, half_life: float) -> ShardMessage:
        """Return our next message to a shard, which the caller must send.

        Args:
            shard: The index of the recipient.
            sums: The sums that it carries, if any.
            half_life: The trend's half-life that the others must follow, or 0.
        """
        peer = self.others[shard]
        previous_sequence = peer.sequence
        peer.sequence += bool(sums)
        peer.has_news = False
        requests = peer.requests.items()
        return ShardMessage(
            shard=self._index,
            standby=self._standby,
            generation=self._generation,
            previous_sequence=previous_sequence,
            sequence=peer.sequence,
            resync_request=peer.our_request or 0,
            partial_answers={standby: request.partly_answered for standby, request in requests},
            full_answers={standby: request.fully_answered for standby, request in requests},
            half_life=half_life,
            is_catching_up=self._is_catching_up,
            sums=sums,
            ended_generation=peer.ended_generation,
        )

    def _requests(self) -> Iterator[tuple[Peer, ResyncRequest]]:
        return ((peer, each) for peer in self.others.values() for each in peer.requests.values())
