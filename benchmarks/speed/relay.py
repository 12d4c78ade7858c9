"""The least that any consumer does: poll, parse JSON, and write a fixed list for each user."""

import asyncio
import sys

import msgspec
import redis
from aiokafka import AIOKafkaConsumer, TopicPartition

from ripplerec.stream.kafka.fetch_pacing import FETCH_WAIT_MS
from ripplerec.stream.kafka.topic_creation import PARTITIONS
from ripplerec.stream.kafka.transport import FETCH_BYTES

VALUE = bytes(900)


async def relay(kafka, url, name):
    client, events = redis.Redis.from_url(url), 0
    options = {"fetch_max_wait_ms": FETCH_WAIT_MS, "max_partition_fetch_bytes": FETCH_BYTES}
    async with AIOKafkaConsumer(bootstrap_servers=kafka, **options) as consumer:
        consumer.assign([TopicPartition(name, number) for number in range(PARTITIONS)])
        await consumer.seek_to_beginning()
        client.set(f"{name}:events", 0)
        while True:
            fetched = await consumer.getmany(timeout_ms=1000)
            users = [msgspec.json.decode(r.value)["user"] for rs in fetched.values() for r in rs]
            events += len(users)
            client.mset(
                {f"{name}:user:{user}": VALUE for user in users} | {f"{name}:events": events}
            )


if __name__ == "__main__":
    asyncio.run(relay(*sys.argv[1:]))
