"""One, two and four shards as processes, on the same stream in Apache Kafka. It needs Linux."""

import argparse
import json
import math
import re
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import numpy as np
from msgspec.structs import replace

from benchmarks.scale import MB, cpu_seconds, memory, power_law
from benchmarks.speed.stream import named, servers
from benchmarks.speed.timing import figure, first_watches
from ripplerec.store import Settings
from ripplerec.stream import Producer
from ripplerec.stream.embedded import HOST, free_port
from ripplerec.stream.kafka.bulk import send_in_bulk
from ripplerec.stream.launch import launch_worker
from tests.support.exact import score_held
from tests.support.shards import of_shard

STEP, STEPS = 200, 100
"""The hit rate is tested on so many events at a time, each predicted from all earlier steps."""
PAUSE = 0.3
"""Seconds after a step, in which the shards hear each other. In a log, a step is far longer."""


@contextmanager
def running(settings, client, count, events):
    """Gives the workers, with the events in their topic, and the ports of their metrics."""
    send_in_bulk(settings, events)
    ports = [free_port() for _ in range(count)]
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        placed = [replace(settings, state=f"{folder}/", monitor=str(port)) for port in ports]
        launches = (launch_worker(of_shard(s, i, count)) for i, s in enumerate(placed))
        yield list(map(stack.enter_context, launches)), ports
    client.flushall()


def wait_for(worker, events, most_pending=math.inf):
    worker.wait_until(
        lambda s: (s.events >= events and s.pending <= most_pending) or time.sleep(0.05)
    )


def ask(port, path):
    return httpx.get(f"http://{HOST}:{port}/{path}", trust_env=False)


def metric(port, name):
    text = ask(port, "metrics").text
    return float(re.search(rf"^ripplerec_{name} (.*)", text, re.MULTILINE)[1])


def closeness(base, client, flags):
    for name in flags.logs or ("movielens", "movietweetings"):
        events = first_watches(name)
        for count in flags.shards:
            settings = named(Settings.of("adsorption-d", kafka=base.kafka, redis=base.redis))
            with running(settings, client, count, events) as ((first, *_), _):
                wait_for(first, len(events), most_pending=0)

                def lists_of(users, settings=settings):
                    values = client.mget(f"{settings.namespace}:user:{user}" for user in users)
                    return [json.loads(value)["items"] for value in values]

                held = score_held(events, lists_of)
            print(
                f"{name}, {count} shards: {held.mean():.1%} of the exact score, "
                f"first percentile {np.percentile(held, 1):.1%}",
                flush=True,
            )


def hit_rate(settings, first, known, tested):
    """Of each known user's first watch in a step."""
    hits, applied, users = [], len(known), {event.user for event in known}
    with Producer(settings=settings) as producer:
        for start in range(0, len(tested), STEP):
            step = tested[start : start + STEP]
            wanted = {e.user: e.item for e in reversed(step) if e.user in users}
            lists = first.reader.recommend_many(wanted)
            hits += [item in r.items for item, r in zip(wanted.values(), lists, strict=True)]
            users.update(event.user for event in step)
            producer.deliver(step)
            applied += len(step)
            wait_for(first, applied)
            time.sleep(PAUSE)
    return np.mean(hits), len(hits)


def used(workers):
    """Each worker's seconds of CPU since it started, its MiB now, and those at its peak.

    The peak counts in full the libraries that the workers share, and the other figure in parts.
    """
    processes = [worker.process.pid for worker in workers]
    return np.array(
        [(cpu_seconds(each), memory(each) / MB, peak_memory(each) / MB) for each in processes]
    )


def peak_memory(process):
    return 1024 * int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process}/status").read_text())[1])


def settle(worker, events):
    """Wait until nothing is pending, in two statuses that are a second apart."""
    for pause in (1, 0):
        wait_for(worker, events, most_pending=0)
        time.sleep(pause)


def cost(base, client, flags):
    for name in flags.logs or ("generated", "globo"):
        events = list(power_law(flags.share)) if name == "generated" else first_watches(name)
        with running(named(base), client, 1, events[:1]) as (workers, _):
            settle(workers[0], 1)
            (empty,) = used(workers)
        print(f"A worker with one event takes {empty[0]:.1f} s of CPU and {empty[1]:.0f} MiB.")
        found = {count: [] for count in flags.shards}
        for count in flags.shards * flags.runs:
            with running(named(base), client, count, events) as (workers, ports):
                settle(workers[0], len(events))
                each = used(workers)
                sent = sum(metric(port, "exchanged_bytes_total") for port in ports) / len(events)
            found[count].append((*each.max(axis=0), sent))
            print(f"  seconds {each[:, 0].round(1)}, MiB {each[:, 1].round()}", flush=True)
        single = np.array(found[flags.shards[0]])[:, :3]
        for count, runs in found.items():
            busiest = np.array(runs)[:, :3]
            ratios = busiest / single
            net_ratios = (busiest - empty) / (single - empty)
            print(f"{name}, {count} shards: {figure(np.array(runs)[:, 3])} bytes sent per event")
            for column, unit in enumerate(("s of CPU", "MiB at the end", "MiB at the peak")):
                print(
                    f"  the most is {figure(busiest[:, column])} {unit}, "
                    f"ratio {figure(ratios[:, column])}, "
                    f"or {figure(net_ratios[:, column])} beyond an empty worker's",
                    flush=True,
                )


def send_in_step(settings, first, events):
    """As live events come: no partition or shard gets far ahead of another."""
    with Producer(settings=settings) as producer:
        for start in range(0, len(events), 500):
            producer.deliver(step := events[start : start + 500])
            wait_for(first, start + len(step))


def hits(base, client, flags):
    for name in flags.logs or ("globo", "movietweetings"):
        events = first_watches(name)[0 if flags.backlog else -100_000 :]
        known, tested = events[: -STEP * STEPS], events[-STEP * STEPS :]
        backlog = known if flags.backlog else []
        for count in flags.shards:
            with running(settings := named(base), client, count, backlog) as ((first, *_), _):
                send_in_step(settings, first, known[len(backlog) :])
                wait_for(first, len(known))
                rate, samples = hit_rate(settings, first, known, tested)
                half_life = first.reader.status().trend_half_life
            print(
                f"{name}, {count} shards: hit rate {rate:.4f} of {samples:,}, with a trend "
                f"half-life of {half_life:,.0f} s",
                flush=True,
            )


def main():
    parts = {"closeness": closeness, "cost": cost, "hits": hits}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=parts)
    parser.add_argument("logs", nargs="*")
    parser.add_argument("--shards", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--runs", type=int, default=3, help="of `cost`")
    parser.add_argument("--share", type=float, default=0.04, help="of the generated full size")
    parser.add_argument("--backlog", action="store_true", help="`hits` just after catching up")
    flags = parser.parse_args()
    with servers() as (settings, client):
        parts[flags.what](settings, client, flags)


if __name__ == "__main__":
    main()
