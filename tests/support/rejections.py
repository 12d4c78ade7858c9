"""Bad messages, and what a topic of rejected messages really holds."""

import json
from contextlib import closing

from kafka import KafkaConsumer

from ripplerec.stream.kafka.rejected import list_rejected
from tests.support.topics import partitions_of


def bad(user, item="v9"):
    return json.dumps({"type": "watch", "user": user, "item": item, "fraction": 7}).encode()


def listed(settings, limit=1000):
    return [message.value.encode() for message in list_rejected(settings, limit)]


def held(settings):
    """Every record's key, value and headers as one string of bytes, as any consumer sees them."""
    partitions = partitions_of(settings.kafka, f"{settings.topic}.rejected")
    with closing(KafkaConsumer(bootstrap_servers=settings.kafka, fetch_max_wait_ms=20)) as consumer:
        consumer.assign(partitions)
        consumer.seek_to_beginning()
        ends = consumer.end_offsets(partitions)
        records = []
        while any(consumer.position(partition) < ends[partition] for partition in partitions):
            records += [record for some in consumer.poll(200).values() for record in some]
    return [b" ".join([r.key or b"", r.value or b"", *dict(r.headers).values()]) for r in records]


def holds(settings, text):
    return any(text in record for record in held(settings))
