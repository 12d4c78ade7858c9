"""What a backlog in uneven partitions costs: the hit rate after catching up, and the disorder.

Each layout holds the same log. The lists that Redis has after it are scored on the next watch of
users in the events that follow. One partition is in time order by itself, and is the reference.
"""

import argparse
import tempfile
from contextlib import closing
from zlib import crc32

import numpy as np
from kafka import KafkaProducer
from msgspec.structs import replace

from benchmarks.speed.stream import named, suspended
from ripplerec.store import Settings
from ripplerec.store.events import encode_event
from ripplerec.store.graph.clock import LATE_SECONDS
from ripplerec.stream.kafka.log import describe_logs, read_to_end, read_unmerged
from ripplerec.stream.kafka.messages import decode
from ripplerec.stream.kafka.topic_creation import PARTITIONS, create_event_topics
from ripplerec.stream.launch import launch_worker
from tests.support.data import watch_log
from tests.support.servers import kafka_server, redis_server

SCORED_EVENTS = 5000


def even(key):
    return key % PARTITIONS


def halving(key):
    """Each partition has half as many users as the one before."""
    return PARTITIONS - max(1, (key % 2**PARTITIONS).bit_length())


LAYOUTS = {
    "one partition": (lambda _: 0, 0),
    "even": (even, 0),
    "uneven users": (halving, 0),
    "uneven messages": (even, 60),
}
"""A user's partition by a hash of their id, and the spaces in a message per partition's number."""


def send(settings, events, partition_of, padding):
    create_event_topics(settings, settings.topics)
    with closing(KafkaProducer(bootstrap_servers=settings.kafka)) as producer:
        for event in events:
            key = event.user.encode()
            partition = partition_of(crc32(key))
            value = encode_event(event) + b" " * (padding * partition)
            producer.send(settings.topic, value, key, partition=partition)
        producer.flush()


def late_share(settings, read):
    """The share of events that come over a minute behind a later one."""
    fetches = read(settings, describe_logs(settings, settings.topics), {})
    times = np.array([event.ts for fetched in fetches for event in decode(fetched).events])
    return np.mean(times < np.maximum.accumulate(times) - LATE_SECONDS)


def next_watches(past, future):
    """The first new item of each known user."""
    seen = {(event.user, event.item) for event in past}
    users = {user for user, _ in seen}
    answers = {}
    for event in future:
        if event.user in users and (event.user, event.item) not in seen:
            answers.setdefault(event.user, event)
    return list(answers.values())


def hit_rates(settings, events, answers):
    """The hit rate as soon as the backlog's lists are written, and once nothing is pending."""

    def hit_rate():
        recommend = worker.reader.recommend
        return np.mean([each.item in recommend(each.user, at=each.ts).items for each in answers])

    with (
        tempfile.TemporaryDirectory() as state,
        launch_worker(replace(settings, state=state)) as worker,
    ):
        worker.wait_until(lambda status: status.events >= len(events))
        with suspended(worker.process):
            caught_up = hit_rate()
        worker.settled(len(events))
        return caught_up, hit_rate()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layouts", nargs="*", help=f"some of {', '.join(LAYOUTS)}")
    parser.add_argument("--log", default="globo")
    parser.add_argument("--events", type=int, default=200_000)
    parser.add_argument("--kafka", default="apache", help="apache, embedded, or HOST:PORT")
    flags = parser.parse_args()
    log = watch_log(flags.log)
    events = log[: flags.events]
    answers = next_watches(events, log[flags.events : flags.events + SCORED_EVENTS])
    print(f"{len(events):,} events of {flags.log}, scored on {len(answers):,} users\n")
    print("| Partitions | Hit rate, caught up | Settled | Late events | Late as fetched |")
    print("|---|---|---|---|---|")
    with kafka_server(flags.kafka) as kafka, redis_server("redis-server") as url:
        for name in flags.layouts or LAYOUTS:
            settings = named(Settings.of(kafka=kafka, redis=url))
            send(settings, events, *LAYOUTS[name])
            hits = " | ".join(f"{rate:.3f}" for rate in hit_rates(settings, events, answers))
            merged, fetched = (late_share(settings, read) for read in (read_to_end, read_unmerged))
            print(f"| {name} | {hits} | {merged:.1%} | {fetched:.1%} |", flush=True)


if __name__ == "__main__":
    main()
