"""The form of the topics where invalid messages are set aside, and how they are listed."""

from contextlib import closing
from typing import Any

import msgspec

from ...store.settings import Settings
from .erasure_notes import USER_HEADER, ErasureNotes, Origin, note_in
from .messages import Rejection
from .topic_client import TopicClient, TopicMessage, TopicOffsets, TruncatedError

__all__: list[str] = []

EXTRA_RECORDS = 2000
"""A listing at first reads this many extra records, since some may be copies or notes."""
SET_ASIDE_HEADER = "set_aside_ms"
"""A message that has been moved has this header, with the time at which it was first set aside."""
TOPIC_HEADER = "topic"
SENT_HEADER = "sent_ms"
"""A message from the topic of impressions has these two, with that topic and its record's time."""


def rejected_topic(settings: Settings, topic: str) -> str:
    """Return the name of the topic where the invalid messages of `topic` are set aside.

    For an input it is named after our own topic, so that we add nothing among a team's topics.
    """
    for table in settings.inputs:
        if table.topic == topic:
            return f"{settings.topics[0]}.{table.name}.rejected"
    return f"{topic}.rejected"


class RejectedMessage(msgspec.Struct, frozen=True):
    """Where a message stood, why it was set aside, and its bytes as text."""

    topic: str
    partition: int
    offset: int
    reason: str
    key: str | None
    value: str | None
    ts: float = 0.0
    """When it was set aside, in Unix seconds."""


def copy_of(rejection: Rejection, events_topic: str) -> TopicMessage:
    """Return a rejected message unchanged, with the headers `reason`, `partition` and `offset`.

    Args:
        rejection: The message, and why it is bad.
        events_topic: The topic among whose bad messages it is put. Those of the topic of
            impressions are put among the first topic's, which takes no further topic or right.
    """
    record = rejection.record
    headers = {
        "reason": rejection.reason.encode(errors="replace"),
        "partition": b"%d" % record.partition,
        "offset": b"%d" % record.offset,
    }
    if record.topic != events_topic:
        headers[TOPIC_HEADER] = record.topic.encode()
        headers[SENT_HEADER] = b"%d" % max(0, record.timestamp or 0)
    if rejection.reason.user:
        headers[USER_HEADER] = rejection.reason.user.encode(errors="replace")
    return TopicMessage(record.key, record.value, headers)


def message_of(record: Any) -> TopicMessage:
    """Return the content of a record that was read from a topic of rejected messages."""
    return TopicMessage(
        record.key, record.value, {name: value or b"" for name, value in record.headers}
    )


def origin_of(message: TopicMessage, record_time_ms: int) -> Origin:
    """Return where a rejected message stood among the events, and when it was set aside.

    The partition and the offset are -1 for a message that is no copy of ours.

    Args:
        message: The message, as its topic of rejected messages has it.
        record_time_ms: The time of its record there, which counts unless it has been moved.
    """

    def number(header: str, default: int) -> int:
        digits = message.headers.get(header, b"")
        return int(digits) if digits.isdigit() and len(digits) < 20 else default

    return Origin(
        number("partition", -1),
        number("offset", -1),
        number(SET_ASIDE_HEADER, record_time_ms),
        number(SENT_HEADER, 0) if TOPIC_HEADER in message.headers else None,
    )


def list_rejected(settings: Settings, limit: int) -> list[RejectedMessage]:
    """Return the last messages that were set aside, oldest first, without those of erased users.

    Args:
        settings: The brokers, their credentials and the topics of events.
        limit: The most messages to return. One that was set aside twice is returned once.

    Raises:
        UnavailableError: Kafka cannot be reached, or denies a right.
    """
    with closing(TopicClient(settings)) as client:
        try:
            return _list(client, limit)
        except TruncatedError:  # an erasure has moved the messages under us
            return _list(client, limit)


def _list(client: TopicClient, limit: int) -> list[RejectedMessage]:
    listed: list[tuple[RejectedMessage, int]] = []
    for topic in client.settings.read_topics:
        if offsets := client.offsets_of(rejected_topic(client.settings, topic)):
            listed += _last_messages(client, topic, offsets, limit).items()
    listed.sort(key=lambda entry: entry[1])
    latest = listed[max(0, len(listed) - limit) :]
    return [msgspec.structs.replace(message, ts=time_ms / 1000) for message, time_ms in latest]


def _last_messages(
    client: TopicClient, topic: str, offsets: TopicOffsets, limit: int
) -> dict[RejectedMessage, int]:
    """Return up to `limit` messages, with the times at which they were set aside."""
    notes = ErasureNotes(topic)
    span = 2 * limit + EXTRA_RECORDS
    while True:
        firsts = {
            partition: max(start, offsets.ends[partition] - span)
            for partition, start in offsets.starts.items()
        }
        set_aside_times: dict[RejectedMessage, int] = {}
        has_new_notes = False
        for record in client.read(rejected_topic(client.settings, topic), firsts, offsets.ends):
            message = message_of(record)
            origin = origin_of(message, record.timestamp)
            if note := note_in(message):
                has_new_notes |= notes.add(note)
            elif min(origin.partition, origin.offset) >= 0 and not notes.hides(message, origin):
                set_aside_times.setdefault(_listed(topic, message, origin), origin.set_aside_ms)
                if len(set_aside_times) > limit:
                    del set_aside_times[next(iter(set_aside_times))]
        if has_new_notes:
            continue  # they may cover messages that were read before them
        if len(set_aside_times) == limit or firsts == offsets.starts:
            return set_aside_times
        span *= 8


def _listed(topic: str, message: TopicMessage, origin: Origin) -> RejectedMessage:
    reason = text_of(message.headers.get("reason")) or ""
    key = text_of(message.key)
    value = text_of(message.value)
    topic = text_of(message.headers.get(TOPIC_HEADER)) or topic
    return RejectedMessage(topic, origin.partition, origin.offset, reason, key, value)


def text_of(data: bytes | None) -> str | None:
    """Return a key or a value for a listing, with an escape for each byte that is not UTF-8."""
    return None if data is None else data.decode(errors="backslashreplace")
