"""Describes topics and reads ranges of them, outside any consumer group.

Every function that uses Kafka takes the `settings` with its brokers and their credentials, and
raises `UnavailableError` if it cannot be reached or stays silent.
"""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

from kafka import KafkaConsumer, TopicPartition

from ...store.errors import RipplerecError
from ...store.lineage import UNKNOWN_CHECKSUM, Lineage, Truncation
from ...store.settings import Settings
from ...store.settings.inputs import Input
from ..inputs import mappers_by_topic
from ..position import TopicLog
from .clients import client_options
from .failures import MissingRightError, reaching, unusable
from .headers import allow_in_kafka_python
from .impression_topic import impression_topic_of, require_right
from .inspector import Inspector
from .messages import Fetch, Fetched, Partition, Record, checksum_of
from .record_times import RecordTimes
from .time_merge import TimeMerge

__all__: list[str] = []

log = logging.getLogger(__name__)

UNLIMITED = 2**62
"""A retention this large is no limit. Some services give the largest number in place of -1."""
POLL_MS = 1000
SILENCE_SECONDS = 10
"""A read fails after the broker has sent nothing for this long."""
REPLAY_SILENCE_SECONDS = 60
"""This takes the place of `SILENCE_SECONDS` when whole topics are read."""
MERGE_PATIENCE_SECONDS = 10.0
"""A replay has no live events to hurry for, so it waits longer for a partition than a worker."""


def describe_logs(settings: Settings, topics: Sequence[str]) -> dict[str, TopicLog]:
    """Return the identity and the offsets of each of the `topics` that exists."""
    with closing(Inspector(settings)) as inspector:
        return inspector.logs(topics)


def describe_log(settings: Settings, topic: str) -> TopicLog:
    """Return the identity and the offsets of a topic. Raise `RipplerecError` if it is missing."""
    logs = describe_logs(settings, [topic])
    _require_all(settings, [topic], logs)
    return logs[topic]


def require_input_topics(settings: Settings) -> None:
    """Raise `RipplerecError` if the topic of an input does not exist."""
    logs = describe_logs(settings, settings.input_topics) if settings.input_topics else {}
    for table in settings.inputs:
        if table.topic and table.topic not in logs:
            raise RipplerecError(
                f"input {table.name!r}: Kafka at {settings.kafka} has no topic {table.topic}, "
                "and an input's topic is never created"
            )


def describe_event_logs(settings: Settings) -> dict[str, TopicLog]:
    """Describe our topics and those of the inputs, and warn of each that does not keep all events.

    Raises:
        RipplerecError: One of the topics does not exist.
    """
    inputs = {table.topic: table for table in settings.inputs}
    with closing(Inspector(settings)) as inspector:
        logs = inspector.logs(settings.read_topics)
        _require_all(settings, settings.read_topics, logs)
        for topic, topic_log in logs.items():
            if topic_log.ends_are_exact:  # The embedded broker neither expires nor compacts.
                table = inputs.get(topic)
                logs[topic] = topic_log._replace(
                    is_compacted=warn_of_cleanup(topic, inspector.configs(topic), table),
                    is_changelog=bool(table and table.is_catalogue),
                )
    return logs


def warn_of_cleanup(topic: str, configs: Mapping[str, str], table: Input | None = None) -> bool:
    """Warn of how a topic loses events, and return whether it is compacted.

    Args:
        topic: The topic's name.
        configs: Its configs.
        table: The input that reads it, if it is a team's own, whose configs are not ours to change.
    """
    if "cleanup.policy" not in configs:
        log.warning(
            "cannot tell whether %s expires or is compacted: that needs the right "
            "DESCRIBE_CONFIGS on the topic",
            topic,
        )
        return False
    policies = {policy.strip() for policy in configs["cleanup.policy"].split(",")}
    backup = "back up the state folder"
    if "compact" in policies and not (table and table.is_catalogue):
        log.warning(
            "%s is compacted, so it keeps only each %s, and cannot rebuild the state: %s",
            topic,
            "key's last message" if table else "user's last event",
            backup if table else "set cleanup.policy=delete",
        )
    limits = [
        f"{name}={configs[name]}"
        for name in ("retention.ms", "retention.bytes")
        if 0 <= int(configs.get(name) or -1) < UNLIMITED
    ]
    if "delete" in policies and limits:
        log.warning(
            "the events in %s expire (%s), so it will not be able to rebuild the state: %s",
            topic,
            ", ".join(limits),
            backup if table else f"set that retention to -1, or {backup}",
        )
    return "compact" in policies


def compacted_parts(
    fetched: Fetched, asked: Mapping[Partition, int], logs: Mapping[str, TopicLog]
) -> dict[Partition, int]:
    """Return the offset after each partition's records, where compaction has left gaps in them.

    Args:
        fetched: The records of one fetch.
        asked: The offsets from which they were fetched.
        logs: The topics as they were described. What has come since is new, so its gaps are markers
            of transactions.
    """
    stops = {}
    for (topic, number), records in fetched.items():
        if topic in logs and logs[topic].loses_facts_to_compaction:
            first = asked.get((topic, number), 0)
            stop = records[-1].offset + 1
            if first < logs[topic].ends.get(number, 0) and len(records) < stop - first:
                stops[topic, number] = stop
    return stops


def find_cuts(
    settings: Settings, logs: Mapping[str, TopicLog], lineages: Iterable[Lineage]
) -> list[Truncation]:
    """Return where a log has lost its tail: the last records read that it should have, and has not.

    Args:
        settings: The brokers and their credentials.
        logs: The topics as they are now.
        lineages: The histories of some states, each with the last record that it read of each
            partition.
    """
    cuts = []
    for lineage in lineages:
        to_check: dict[Partition, Truncation] = {}
        for topic, topic_log in logs.items():
            for number, last in lineage.last.get(topic_log.identity, {}).items():
                cut = Truncation(topic_log.identity, number, last)
                if not topic_log.ends_are_exact or last.offset < topic_log.starts.get(number, 0):
                    continue
                if last.offset >= topic_log.ends.get(number, 0):
                    cuts.append(cut)
                elif last.checksum != UNKNOWN_CHECKSUM:
                    to_check[topic, number] = cut
        offsets = {partition: cut.last.offset for partition, cut in to_check.items()}
        records = _first_records(settings, offsets, logs)
        for partition, cut in to_check.items():
            record = records.get(partition)
            if record is None or record.offset != cut.last.offset:
                is_kept = logs[partition[0]].is_compacted
            else:
                is_kept = checksum_of(record) == cut.last.checksum
            if not is_kept:
                cuts.append(cut)
    return cuts


def read_to_end(
    settings: Settings,
    logs: Mapping[str, TopicLog],
    starts: Mapping[Partition, int],
    reached: dict[Partition, int] | None = None,
) -> Generator[Fetched, None, None]:
    """Yield the committed records, merged by time, up to at least the topics' present ends.

    It takes the arguments of `read_unmerged`. While it waits, it yields fetches without records.
    """
    record_times = RecordTimes(mappers=mappers_by_topic(settings))
    merge = TimeMerge(record_times, settings.batch_size, MERGE_PATIENCE_SECONDS)
    for fetch in _fetches(settings, logs, starts, reached, lambda: merge.full):
        merge.put(fetch)
        yield due.records if (due := merge.take()) else {}
        while not merge.wants_more and (due := merge.take()):
            yield due.records
    merge.expect_nothing()
    while due := merge.take():
        yield due.records


def read_unmerged(
    settings: Settings,
    logs: Mapping[str, TopicLog],
    starts: Mapping[Partition, int],
    reached: dict[Partition, int] | None = None,
) -> Iterator[Fetched]:
    """Yield the committed records, a fetch at a time, up to at least the topics' present ends.

    Args:
        settings: The brokers and their credentials.
        logs: The topics to read.
        starts: The offsets to read from. Other partitions are read from their first.
        reached: At the end this is given the offsets at which to go on, which are past any markers
            of transactions.
    """
    return (fetch.records for fetch in _fetches(settings, logs, starts, reached, set))


def _fetches(
    settings: Settings,
    logs: Mapping[str, TopicLog],
    starts: Mapping[Partition, int],
    reached: dict[Partition, int] | None,
    full: Callable[[], set[Partition]],
) -> Iterator[Fetch]:
    """Do as `read_unmerged` does, but leave out of each fetch the partitions that are `full`."""
    with _consumer(settings, "read_committed") as consumer:
        partitions = [TopicPartition(name, number) for name in logs for number in logs[name].starts]
        consumer.assign(partitions)
        for partition in partitions:
            first = logs[partition.topic].starts[partition.partition]
            consumer.seek(partition, starts.get(partition, first))
        ends = consumer.end_offsets(partitions)
        polls = _polls(settings, consumer, REPLAY_SILENCE_SECONDS)

        def positions() -> dict[Partition, int]:
            return {partition: consumer.position(partition) for partition in partitions}

        def is_past_ends() -> bool:
            return all(offset >= ends[partition] for partition, offset in positions().items())

        # Ends that are not exact may leave out a batch in each partition, so poll on past them,
        # once for each partition or until a poll of them all brings nothing.
        ends_are_exact = all(topic_log.ends_are_exact for topic_log in logs.values())
        extra_polls = 0 if ends_are_exact else len(partitions)
        known_ends = dict(ends)
        while extra_polls or not is_past_ends():
            paused = full()
            consumer.pause(*(partition for partition in partitions if partition in paused))
            consumer.resume(*(partition for partition in partitions if partition not in paused))
            was_past_ends = is_past_ends()
            fetched = next(polls)
            if extra_polls and was_past_ends and not paused:
                extra_polls = extra_polls - 1 if fetched else 0
            if not ends_are_exact:  # A fetch tells more of the embedded broker's ends.
                known_ends = {key: max(ends[key], consumer.highwater(key) or 0) for key in ends}
            yield Fetch(fetched, positions(), known_ends)
        if reached is not None:
            reached.update(positions())


def read_between(
    settings: Settings, ranges: Mapping[Partition, tuple[int, int]]
) -> Generator[Fetched, None, None]:
    """Yield the committed records that the log still has in some ranges, a fetch at a time.

    The topic of impressions is left out if we may not read it, so that it holds up no other.

    Args:
        settings: The brokers and their credentials.
        ranges: For each partition, the first offset and the one after the last.
    """
    topics = {topic for topic, _ in ranges}
    if (impression_topic := impression_topic_of(settings)) in topics:
        try:
            require_right(settings, impression_topic, "READ")
        except MissingRightError:
            topics.remove(impression_topic)
    logs = describe_logs(settings, sorted(topics))
    with _consumer(settings, "read_committed") as consumer:
        firsts = {}
        stops = {}
        for (topic, number), (first, stop) in ranges.items():
            topic_log = logs.get(topic)
            if not topic_log or number not in topic_log.starts:
                continue
            partition = TopicPartition(topic, number)
            firsts[partition] = max(first, topic_log.starts[number])
            stops[partition] = (
                min(stop, topic_log.ends[number]) if topic_log.ends_are_exact else stop
            )
        consumer.assign(list(firsts))
        for partition, first in firsts.items():
            consumer.seek(partition, first)
        polls = _polls(settings, consumer, SILENCE_SECONDS)
        while unread := {
            partition
            for partition, stop in stops.items()
            if consumer.position(partition, POLL_MS) < stop
        }:
            consumer.pause(*stops.keys() - unread)
            fetched = next(polls)
            kept = {
                partition: [record for record in records if record.offset < stops[partition]]
                for partition, records in fetched.items()
            }
            yield {partition: records for partition, records in kept.items() if records}


def _require_all(settings: Settings, topics: Sequence[str], logs: Mapping[str, TopicLog]) -> None:
    if missing := [topic for topic in topics if topic not in logs]:
        raise RipplerecError(f"Kafka at {settings.kafka} has no topic {missing[0]}")


def _first_records(
    settings: Settings, offsets: Mapping[Partition, int], logs: Mapping[str, TopicLog]
) -> dict[Partition, Record]:
    """Return the first record from each offset on, committed or not, where there is one."""
    first_records: dict[Partition, Record] = {}
    if not offsets:
        return first_records
    with _consumer(settings, "read_uncommitted") as consumer:
        partitions = [TopicPartition(*partition) for partition in offsets]
        consumer.assign(partitions)
        for partition in partitions:
            consumer.seek(partition, offsets[partition])
        polls = _polls(settings, consumer, SILENCE_SECONDS)
        while any(
            partition not in first_records
            and consumer.position(partition) < logs[partition.topic].ends[partition.partition]
            for partition in partitions
        ):
            for partition, records in next(polls).items():
                first_records.setdefault(partition, records[0])
                consumer.pause(partition)
    return first_records


def _polls(settings: Settings, consumer: Any, patience_seconds: int) -> Iterator[Fetched]:
    """Yield a poll at each request, and raise if asked again after `patience_seconds` of silence.

    The silence is counted in polls, so that a pause of this process is not blamed on Kafka.
    """
    silent_polls = 0
    while silent_polls * POLL_MS < patience_seconds * 1000:
        fetched = consumer.poll(POLL_MS, max_records=20_000)
        silent_polls = 0 if fetched else silent_polls + 1
        yield fetched
    topics = ", ".join(sorted({topic for topic, _ in consumer.assignment()}))
    raise unusable(settings, f"it has sent nothing of {topics} for {patience_seconds} s")


@contextmanager
def _consumer(settings: Settings, isolation: str) -> Iterator[Any]:
    allow_in_kafka_python()
    options = {
        "allow_auto_create_topics": False,
        "auto_offset_reset": "none",
        "enable_auto_commit": False,
        "fetch_max_wait_ms": 50,
        "isolation_level": isolation,
        "max_partition_fetch_bytes": 128 * 1024,
    }
    with (
        reaching(settings),
        closing(KafkaConsumer(**client_options(settings), **options)) as consumer,
    ):
        yield consumer
