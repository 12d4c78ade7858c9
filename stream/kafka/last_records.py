"""Reads the end of a topic, outside any consumer group, so that nothing in Kafka changes."""

import heapq
from collections import deque

from ...store.errors import RipplerecError
from ...store.settings import Settings
from .log import describe_logs, read_unmerged
from .messages import Partition, Record

__all__: list[str] = []

WIDENING = 8
"""Where too few offsets hold a message, as after compaction, this many times as many are read."""


def last_records(settings: Settings, topic: str, count: int) -> list[Record]:
    """Return the last records of a topic by their times, oldest first.

    Args:
        settings: The brokers and their credentials.
        topic: The topic's name.
        count: The most records to return.

    Raises:
        RipplerecError: The topic does not exist.
        UnavailableError: Kafka cannot be reached, or denies a right.
    """
    logs = describe_logs(settings, [topic])
    if topic not in logs:
        raise RipplerecError(
            f"Kafka at {settings.kafka} has no topic {topic}: name one that exists"
        )
    topic_log = logs[topic]
    span = count
    while True:
        firsts = {
            number: max(start, topic_log.ends[number] - span)
            for number, start in topic_log.starts.items()
        }
        starts = {(topic, number): first for number, first in firsts.items()}
        kept: dict[Partition, deque[Record]] = {}
        for fetched in read_unmerged(settings, logs, starts):
            for partition, records in fetched.items():
                kept.setdefault(partition, deque(maxlen=count)).extend(records)
        merged = list(heapq.merge(*kept.values(), key=lambda record: record.timestamp or 0))
        if len(merged) >= count or firsts == topic_log.starts:
            return merged[-count:]
        span *= WIDENING
