"""Looking at topics, and reading them to their end, outside any group."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition

from ...store.errors import RipplerecError
from ...store.settings import Settings
from ..position import TopicLog
from .clients import client_options, reaching
from .messages import Fetched, Partition

__all__: list[str] = []

EMBEDDED_CLUSTER = "tansu_cluster"
"""Its end offsets leave out the last batch."""
POLL_MS = 1000
PATIENT_POLLS = 60


def describe_logs(settings: Settings, topics: Sequence[str]) -> dict[str, TopicLog]:
    """Those of the topics that exist."""
    with reaching(settings), closing(KafkaAdminClient(**client_options(settings))) as admin:
        cluster = admin.describe_cluster()["cluster_id"]
        existing = sorted(set(topics).intersection(admin.list_topics()))
        described = admin.describe_topics(existing) if existing else []
    logs = {}
    with _consumer(settings, "read_uncommitted") as consumer:
        for topic in described:
            numbers = [partition["partition_index"] for partition in topic["partitions"]]
            partitions = [TopicPartition(topic["name"], number) for number in numbers]
            logs[topic["name"]] = TopicLog(
                identity=f"{cluster}/{topic.get('topic_id') or topic['name']}",
                starts={
                    p.partition: at for p, at in consumer.beginning_offsets(partitions).items()
                },
                ends={p.partition: at for p, at in consumer.end_offsets(partitions).items()},
                ends_are_exact=cluster != EMBEDDED_CLUSTER,
            )
    return logs


def read_to_end(
    settings: Settings, logs: Mapping[str, TopicLog], starts: Mapping[Partition, int]
) -> Iterator[Fetched]:
    """The committed records from `starts` to at least where the topics ended at the call."""
    with _consumer(settings, "read_committed") as consumer:
        partitions = [TopicPartition(name, number) for name in logs for number in logs[name].starts]
        consumer.assign(partitions)
        for partition in partitions:
            first = logs[partition.topic].starts[partition.partition]
            consumer.seek(partition, starts.get(partition, first))
        ends, silent = consumer.end_offsets(partitions), 0
        more_polls = 0 if all(log.ends_are_exact for log in logs.values()) else len(partitions)
        while more_polls or any(consumer.position(p) < ends[p] for p in partitions):
            is_past = all(consumer.position(p) >= ends[p] for p in partitions)
            fetched = consumer.poll(POLL_MS, max_records=20_000)
            more_polls = more_polls and (more_polls - is_past if fetched or not is_past else 0)
            silent = 0 if fetched else silent + 1
            if silent == PATIENT_POLLS:
                raise RipplerecError(f"Kafka at {settings.kafka} has sent nothing for a minute")
            yield fetched


@contextmanager
def _consumer(settings: Settings, isolation: str) -> Iterator[Any]:
    options = {"auto_offset_reset": "none", "isolation_level": isolation, "fetch_max_wait_ms": 50}
    options |= {"enable_auto_commit": False, "max_partition_fetch_bytes": 128 * 1024}
    with (
        reaching(settings),
        closing(KafkaConsumer(**client_options(settings), **options)) as consumer,
    ):
        yield consumer
