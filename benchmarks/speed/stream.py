"""From Kafka to Redis, on Apache Kafka and redis-server."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import redis
from msgspec.structs import replace

from benchmarks.speed.timing import compare, first_watches, seconds
from ripplerec.store import Settings
from ripplerec.stream import Producer
from ripplerec.stream.catching_up import FAR_BEHIND
from ripplerec.stream.embedded import child
from ripplerec.stream.kafka.bulk import send_in_bulk
from ripplerec.stream.launch import launch_worker
from tests.support.servers import kafka_server, redis_server
from tests.upgrade.releases import CURRENT, RELEASES, install

RATE = 2000
PACED_SECONDS = 12
PROBE_EVERY = 10
WARM = 100_000
BURST = FAR_BEHIND * 4 // 5
"""A worker that is behind by this many events still writes the lists of each batch."""


class Consumer(NamedTuple):
    process: subprocess.Popen
    done: Callable[[], int | None]
    """How many events have their users' lists in Redis, or None before it has started."""


@contextmanager
def servers():
    with kafka_server("apache") as kafka, redis_server("redis-server") as url:
        yield Settings.of(kafka=kafka, redis=url), redis.Redis.from_url(url)


def named(settings):
    name = f"benchmark-{time.time_ns()}"
    return replace(settings, topic=name, namespace=name)


@contextmanager
def relay(settings, client):
    line = [sys.executable, "-m", "benchmarks.speed.relay", settings.kafka, settings.redis]
    with child([*line, settings.topic], sys.stderr.buffer) as process:
        key = f"{settings.topic}:events"
        yield Consumer(process, lambda: (value := client.get(key)) and int(value))
    client.flushall()


@contextmanager
def worker(settings, client):
    with (
        tempfile.TemporaryDirectory() as state,
        launch_worker(replace(settings, state=state)) as running,
    ):
        status = running.reader.status
        yield Consumer(running.process, lambda: now.events if (now := status()).ts else None)
    client.flushall()


@contextmanager
def suspended(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def wait_for(consumer, events, pause=0.02):
    while (count := consumer.done()) is None or count < events:
        if consumer.process.poll() is not None:
            raise RuntimeError("the consumer has stopped")
        time.sleep(pause)
    return count


def backlog_rate(consumer, settings, client, events):
    """Events a second, from a consumer's first write until it has written every user's list."""
    left = len(events) - wait_for(consumer, 1)
    taken = seconds(wait_for, consumer, len(events))
    with suspended(consumer.process):
        keys = {f"{settings.namespace}:user:{event.user}" for event in events}
        if missing := len(keys) - client.exists(*keys):
            raise RuntimeError(f"it counts as done, and {missing} users have no list")
    return left / taken


def command(*arguments, **flags):
    named_flags = [f"--{name}={value}" for name, value in flags.items()]
    line = [sys.executable, "-m", "ripplerec.cli", *arguments, *named_flags]
    subprocess.run(line, check=True, capture_output=True)


def throughput(runs):
    """`send` and `replay` are whole commands on a CSV file, from their start to their exit."""
    events, rates = first_watches("globo"), {"send": [], "replay": [], worker: [], relay: []}
    with servers() as (settings, client), tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        log.write_text("user,item,ts\n" + "".join(f"{e.user},{e.item},{e.ts}\n" for e in events))
        for run in range(runs):
            settings = named(settings)
            taken = seconds(command, "send", log, kafka=settings.kafka, topic=settings.topic)
            rates["send"].append(len(events) / taken)
            for consumer in (relay, worker):
                with consumer(settings, client) as running:
                    rates[consumer].append(backlog_rate(running, settings, client, events))
            taken = seconds(command, "replay", log, redis=settings.redis, state=f"{folder}/{run}")
            rates["replay"].append(len(events) / taken)
            client.flushall()
    compare("events/s from Kafka to Redis", rates[worker], "the relay", rates[relay])
    compare("events/s of send", rates["send"], "the worker", rates[worker])
    compare("events/s of replay", rates["replay"], "the relay", rates[relay])


def bursts(runs):
    """The same events in bursts, each of which is sent while the consumer is suspended."""
    events, rates = first_watches("globo"), {relay: [], worker: []}
    with servers() as (settings, client):
        for consumer in [relay, worker] * runs:
            send_in_bulk(settings := named(settings), events[:BURST])
            with consumer(settings, client) as running:
                wait_for(running, BURST)
                taken = 0
                for start in range(BURST, len(events), BURST):
                    burst = events[start : start + BURST]
                    with suspended(running.process):
                        send_in_bulk(settings, burst)
                    taken += seconds(wait_for, running, start + len(burst), pause=0.005)
            rates[consumer].append((len(events) - BURST) / taken)
    compare("events/s in bursts, with no list held back", rates[worker], "the relay", rates[relay])


def beside_release(runs):
    """The worker, and that of the last release, on the same topic in turn."""
    events, release = first_watches("globo"), install(RELEASES[-1])
    rates = {CURRENT: [], release: []}
    with servers() as (settings, client):
        send_in_bulk(settings := named(settings), events)
        for run in range(runs):
            for version in list(rates)[:: -1 if run % 2 else 1]:
                with patch.dict(os.environ, version.variables), worker(settings, client) as one:
                    rates[version].append(backlog_rate(one, settings, client, events))
    compare("events/s from Kafka to Redis", rates[CURRENT], RELEASES[-1], rates[release])


def delays(settings, client, events):
    """Send at a steady rate. Some events get a new user, whose list is polled until it is there."""
    waiting, found, sent = {}, [], 0
    with Producer(settings.kafka, settings.topic) as producer:
        start = time.perf_counter()
        while sent < len(events) or waiting:
            for event in events[sent : int((time.perf_counter() - start) * RATE)]:
                if not (sent := sent + 1) % PROBE_EVERY:
                    event = replace(event, user=f"probe-{sent}")
                    waiting[f"{settings.namespace}:user:{event.user}"] = time.perf_counter()
                producer.send(event)
            values, now = client.mget(waiting) if waiting else [], time.perf_counter()
            pairs = zip(list(waiting), values, strict=True)
            found += [now - waiting.pop(key) for key, value in pairs if value]
            time.sleep(0.001)
    return 1000 * np.array(found[len(found) // 6 :])  # the producer's first seconds are slow


def latency(runs):
    events, found = first_watches("globo"), {relay: [], worker: []}
    with servers() as (settings, client):
        for consumer in (relay, *[relay, worker] * runs):  # the first warms the broker up
            send_in_bulk(settings := named(settings), events[:WARM])
            with consumer(settings, client) as running:
                wait_for(running, WARM)
                time.sleep(1 if consumer is relay else 5)
                paced = events[WARM : WARM + RATE * PACED_SECONDS]
                found[consumer].append(delays(settings, client, paced))
    for percentile in (50, 99):
        ours, theirs = (
            [np.percentile(d, percentile) for d in found[c][-runs:]] for c in (worker, relay)
        )
        compare(f"ms from event to list, p{percentile}", ours, "the relay", theirs)
