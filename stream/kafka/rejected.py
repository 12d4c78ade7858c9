"""The topics where messages that are no valid events are set aside."""

from collections.abc import Sequence
from typing import Any

from kafka.errors import MessageSizeTooLargeError

from ...store.settings import Settings
from .clients import create_missing_topics, new_producer, reaching
from .messages import Rejection

__all__: list[str] = []

MAX_BYTES = 32 * 2**20


def rejected_topic(topic: str) -> str:
    return f"{topic}.rejected"


class RejectedTopics:
    """Copies a message unchanged, with the headers `reason`, `partition` and `offset`."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        options = {"num_partitions": 1, "configs": {"max.message.bytes": str(MAX_BYTES)}}
        create_missing_topics(
            settings, dict.fromkeys(map(rejected_topic, settings.topics), options)
        )
        self._producer = new_producer(settings, max_request_size=MAX_BYTES)

    def set_aside(self, rejections: Sequence[Rejection]) -> None:
        """Return when Kafka has them all."""
        with reaching(self._settings):
            sent = [self._send(rejection) for rejection in rejections]
            for rejection, future in zip(rejections, sent, strict=True):
                try:
                    future.get()
                except MessageSizeTooLargeError:
                    self._send(rejection, whole=False).get()

    def close(self) -> None:
        self._producer.close(timeout=1)

    def _send(self, rejection: Rejection, whole: bool = True) -> Any:
        """A message too large to copy leaves only its headers, which say where the original is."""
        record, reason = rejection
        headers = {
            "reason": reason if whole else f"{reason} (too large to copy)",
            "partition": str(record.partition),
            "offset": str(record.offset),
        }
        key, value = (record.key, record.value) if whole else (None, None)
        try:
            return self._producer.send(
                rejected_topic(record.topic),
                value=value,
                key=b"" if key is None and value is None else key,  # kafka-python needs one of them
                headers=[(name, text.encode(errors="replace")) for name, text in headers.items()],
            )
        except MessageSizeTooLargeError:
            return self._send(rejection, whole=False)
