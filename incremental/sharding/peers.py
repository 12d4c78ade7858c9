"""Keeps each shard's copy of the others' sums complete, whatever happens to their messages.

A worker starts a *generation* when it takes a shard, and messages from an earlier generation are
ignored. Each message has a rising *sequence number*, and names the previous one. One that is not
newer than the last received is thus a repeat, or late. One that shows a gap makes its receiver
request a *resync*, in each of its own messages, until the sender's messages answer that all its
sums have been sent again.

A standby receives the same messages, and sends no sums. It makes its requests under a negative
number of its own, so that the others answer it and go on listening to the shard's worker.
"""

import secrets
import time
from dataclasses import dataclass

from .messages import ShardMessage, Sums

REMEMBERED_STANDBYS = 64
"""The requests of this many standbys are remembered, and those of earlier ones are forgotten."""


@dataclass
class Peer:
    """What we know of another shard, or of a standby. A request's id is its time in nanoseconds."""

    generation: int = 0
    last_sequence: int = 0
    """This is the sequence number of its latest message, or 0 before the first."""
    gap_sequence: int = 0
    """This is the sequence number at which we last found a gap."""
    our_request: int | None = None
    """This is our open request for a resync: None before its first message, and 0 once met."""
    its_request: int = 0
    """This is its latest request for a resync."""
    answered_request: int = 0
    """This is the latest of its requests that we have met."""


class Peers:
    """One shard's side of the protocol. It reads and writes the numbers in messages.

    Args:
        index: The index of our shard.
        count: The number of shards.
    """

    def __init__(self, index: int, count: int) -> None:
        self._index = index
        self._sender = index
        """Our messages go by this: the shard's index, or a standby's own number."""
        self.others = {shard: Peer() for shard in range(count) if shard != index}
        self._standbys: dict[int, Peer] = {}
        """These are the standbys that have made a request of us, the oldest first."""
        self._generation = time.time_ns()
        self.sequence = self._generation
        """This is the sequence number of our latest message."""
        self.has_news = True
        """Whether a message must be sent, even with no sums."""

    @property
    def awaited(self) -> list[int]:
        """Return the shards of whose sums some may be missing here."""
        return [shard for shard, peer in self.others.items() if peer.our_request != 0]

    @property
    def owes_resync(self) -> bool:
        """Return whether a request for all our sums has yet to be answered."""
        return any(peer.its_request != peer.answered_request for peer in self._requesters.values())

    def stand_by(self) -> None:
        """Stop speaking for the shard, and send later messages as a standby."""
        self._sender = -1 - secrets.randbits(31)

    def begin_generation(self) -> None:
        """Speak for the shard from now on, which makes the others request a resync.

        What has been received from them stays.
        """
        self._sender = self._index
        self._generation = time.time_ns()
        self.sequence = self._generation
        self._standbys = {}
        self.has_news = True
        for peer in self.others.values():
            peer.its_request = 0
            peer.answered_request = 0

    def admit(self, message: ShardMessage) -> bool:
        """Take note of a message, and return whether it is another shard's latest.

        If it shows a gap, our next messages request a resync.
        """
        peer = self.others.get(message.sender)
        if peer is None or message.generation < peer.generation:
            return False
        if message.generation > peer.generation:
            peer = Peer(message.generation)
            self.others[message.sender] = peer
        # Only a message with sums takes a new sequence number.
        if message.sequence < peer.last_sequence + bool(message.sums):
            return False
        if message.previous_sequence > peer.last_sequence:
            peer.gap_sequence = message.sequence
            peer.our_request = time.time_ns()
            self.has_news = True
        peer.last_sequence = message.sequence
        return True

    def take_request(self, message: ShardMessage) -> bool:
        """Return whether a message, admitted or a standby's, makes a new request for a resync."""
        request = message.resync_requests.get(self._index, 0)
        if message.sender < 0 and request and message.sender not in self._standbys:
            remembered = list(self._standbys.items())[1 - REMEMBERED_STANDBYS :]
            self._standbys = dict([*remembered, (message.sender, Peer())])
        peer = self._requesters.get(message.sender)
        if peer is None or request <= peer.its_request or self._sender != self._index:
            return False
        peer.its_request = request
        return True

    def take_answer(self, message: ShardMessage) -> bool:
        """Return whether an admitted message ends the resync that we have requested."""
        peer = self.others[message.sender]
        if not peer.our_request or message.resync_answers.get(self._sender) != peer.our_request:
            return False
        peer.our_request = 0
        return True

    def answer_requests(self) -> None:
        """Have the next message say that all that was requested has been sent."""
        for peer in self._requesters.values():
            peer.answered_request = peer.its_request
        self.has_news = True

    def next_message(self, sums: Sums | None, half_life: float) -> ShardMessage:
        """Return our next message, which the caller must send.

        Args:
            sums: The sums that it carries, if any.
            half_life: The trend's half-life that the others must follow, or 0.
        """
        previous_sequence = self.sequence
        self.sequence += bool(sums)
        self.has_news = False
        return ShardMessage(
            sender=self._sender,
            generation=self._generation,
            previous_sequence=previous_sequence,
            sequence=self.sequence,
            resync_requests={
                shard: peer.our_request for shard, peer in self.others.items() if peer.our_request
            },
            resync_answers={
                sender: peer.answered_request for sender, peer in self._requesters.items()
            },
            half_life=half_life,
            sums=sums,
        )

    @property
    def _requesters(self) -> dict[int, Peer]:
        return self.others | self._standbys
