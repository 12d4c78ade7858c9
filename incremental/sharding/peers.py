"""Keeps each shard's copy of the others' sums whole, whatever happens to their messages.

A worker starts an *era* when it takes a shard, and messages from an earlier era are ignored. Each
message has a rising *stamp*, and names the previous one. One that is not newer than the last heard
is thus a repeat, or late. One that shows a gap makes its receiver *ask* for everything again, in
each of its own messages, until the sender's messages *answer* that it has all been sent.
"""

import time
from dataclasses import dataclass

from .messages import Message, Sums


@dataclass
class Peer:
    era: int = 0
    heard: int = 0
    gap: int = 0
    """The stamp at which we last found a gap."""
    our_ask: int | None = None
    """None before its first message, and 0 once answered."""
    its_ask: int = 0
    answered: int = 0


class Peers:
    def __init__(self, index: int, count: int) -> None:
        self._index = index
        self.others = {shard: Peer() for shard in range(count) if shard != index}
        self._era = self.stamp = time.time_ns()
        self.has_news = True
        """Whether to send a message, even with no sums."""

    @property
    def awaited(self) -> list[int]:
        """The shards of whose sums some may be missing."""
        return [shard for shard, peer in self.others.items() if peer.our_ask != 0]

    @property
    def is_asked(self) -> bool:
        return any(peer.its_ask != peer.answered for peer in self.others.values())

    def admit(self, message: Message) -> bool:
        """Take note of a message, and say whether it is another shard's latest."""
        peer = self.others.get(message.sender)
        if peer is None or message.era < peer.era:
            return False
        if message.era > peer.era:
            peer = self.others[message.sender] = Peer(message.era)
        if message.stamp < peer.heard + bool(message.sums):
            return False
        if message.previous > peer.heard:
            peer.gap, peer.our_ask, self.has_news = message.stamp, time.time_ns(), True
        peer.heard = message.stamp
        return True

    def asks_anew(self, message: Message) -> bool:
        peer, ask = self.others[message.sender], message.asks.get(self._index, 0)
        is_new, peer.its_ask = ask > peer.its_ask, max(ask, peer.its_ask)
        return is_new

    def completes(self, message: Message) -> bool:
        """Whether the sender has now repeated all its sums since the last gap."""
        peer = self.others[message.sender]
        if is_answer := bool(peer.our_ask) and message.answers.get(self._index) == peer.our_ask:
            peer.our_ask = 0
        return is_answer

    def answer(self) -> None:
        """With the next message, all that has been asked for is sent."""
        for peer in self.others.values():
            peer.answered = peer.its_ask
        self.has_news = True

    def message(self, sums: Sums | None, half_life: float) -> Message:
        previous, self.stamp, self.has_news = self.stamp, self.stamp + bool(sums), False
        asks = {shard: peer.our_ask for shard, peer in self.others.items() if peer.our_ask}
        answers = {shard: peer.answered for shard, peer in self.others.items()}
        return Message(self._index, self._era, previous, self.stamp, asks, answers, half_life, sums)
