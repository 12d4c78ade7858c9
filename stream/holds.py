"""Holds back the topic of an input while its schema registry cannot be used."""

import threading
from collections.abc import Mapping

from .kafka.messages import HeldMessageError, InputMapper, Record, decode

__all__: list[str] = []

RETRY_SECONDS = 1.0
"""The pause between two attempts to get a schema."""


class InputHolds:
    """The topics that are not read for now, while all other topics go on.

    A thread for each of them tries its first unread message again, and has the topic's mapper to
    itself meanwhile. The consumer pauses and resumes a topic only when it seeks, so that it never
    passes a message. Call the methods from the event loop. Any thread may read the properties.

    Args:
        mappers: The mapper of each input, by its topic.
    """

    def __init__(self, mappers: Mapping[str, InputMapper]) -> None:
        self._mappers = mappers
        self._causes: dict[str, str] = {}
        """Why each topic's last attempt has failed, whether or not it is still held back."""
        self._retries: dict[str, threading.Thread] = {}
        """The thread of each topic that is held back. It is replaced, never changed in place."""
        self._paused: frozenset[str] = frozenset()
        self._closing = threading.Event()

    @property
    def topics(self) -> frozenset[str]:
        """The topics whose records must not be taken."""
        return frozenset(self._retries)

    @property
    def problem(self) -> str:
        """Which inputs wait and why, or an empty text."""
        return "; ".join(self._causes[topic] for topic in self._retries)

    @property
    def needs_seek(self) -> bool:
        """Whether a topic has been held back, or can be read again, since `topics_to_pause`."""
        if not self._retries:
            return False
        has_ended = any(not thread.is_alive() for thread in self._retries.values())
        return has_ended or self._paused != self.topics

    def hold(self, error: HeldMessageError) -> None:
        """Hold back the topic of a message, until that message can be decoded."""
        topic = error.record.topic
        self._causes[topic] = str(error)
        thread = threading.Thread(
            target=self._retry, args=[error.record], name="ripplerec-registry", daemon=True
        )
        thread.start()
        self._retries = self._retries | {topic: thread}

    def topics_to_pause(self) -> frozenset[str]:
        """Let go of the topics that can be read again, and return the others, for a seek."""
        self._retries = {topic: each for topic, each in self._retries.items() if each.is_alive()}
        self._paused = self.topics
        return self._paused

    def close(self) -> None:
        """Make the threads stop, without waiting for them."""
        self._closing.set()

    def _retry(self, record: Record) -> None:
        while not self._closing.wait(RETRY_SECONDS):
            try:
                decode({(record.topic, record.partition): [record]}, mappers=self._mappers)
            except HeldMessageError as error:
                self._causes[record.topic] = str(error)
            else:
                return
