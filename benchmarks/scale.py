"""Generated streams at full size, with hubs, and under a retention window. It needs Linux."""

import argparse
import os
import re
import tempfile
import threading
import time
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import redis
from msgspec.structs import replace

from benchmarks.speed.engine import BATCH, publishing, stream
from benchmarks.speed.stream import named, servers
from benchmarks.speed.timing import seconds
from ripplerec.incremental.warm_up import compile_kernels
from ripplerec.store import Settings
from ripplerec.store.events import EraseUser, Item, Watch
from ripplerec.store.graph.adjacency import Adjacency
from ripplerec.store.graph.edge_kinds import WATCH
from ripplerec.store.graph.edits import EDIT, SET
from ripplerec.store.graph.names import Names
from ripplerec.store.graph.schema import ITEM, NODE, USER
from ripplerec.stream.kafka.bulk import send_in_bulk
from ripplerec.stream.kafka.topic_creation import create_missing_topics
from ripplerec.stream.launch import launch_worker
from ripplerec.stream.pipeline import Pipeline
from tests.support.events import settle
from tests.support.servers import redis_server

USERS, ITEMS, WATCHES = 1_100_000, 1_300_000, 12_500_000
COMMUNITY = 650
"""Items."""
START, SECONDS = 1.6e9, 92 * 86_400
MB = 2**20


def power_law(share):
    return generated(*(int(share * size) for size in (USERS, ITEMS, WATCHES)))


def generated(users, items, watches):
    """Of the watches, 80% are in the user's community, 10% in any, and 10% are global hits."""
    rng, communities, size = np.random.default_rng(0), items // COMMUNITY, 50_000
    for start in range(0, watches, size):
        user, draw = (users * rng.random(size) ** 2).astype(int), rng.random(size)
        home = np.where(draw < 0.8, user, rng.integers(communities, size=size)) % communities
        item = home + communities * (COMMUNITY * rng.random(size) ** 2.5).astype(int)
        item = np.where(draw > 0.9, (items ** rng.random(size)).astype(int), item)
        times = START + SECONDS * np.arange(start, start + size) / watches
        for u, i, ts in zip(user.tolist(), item.tolist(), times.tolist(), strict=True):
            yield Watch(user=f"user-{u}", item=f"video-{i}", ts=ts)


def cpu_seconds(process):
    fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def memory(process):
    """In bytes, with that of a copy which is writing a checkpoint. Shared pages count once."""
    total, tasks = 0, Path(f"/proc/{process}/task").glob("*/children")
    with suppress(OSError, TypeError):  # one has just ended
        for member in [process, *(child for task in tasks for child in task.read_text().split())]:
            summary = Path(f"/proc/{member}/smaps_rollup").read_text()
            total += 1024 * int(re.search(r"Pss:\s+(\d+)", summary)[1])
    return total


def redis_bytes(client, status):
    """Per user and per item, from a sample of the keys."""
    sizes, samples = np.zeros(2), 20_000
    for key in (client.randomkey() for _ in range(samples)):
        if match := re.search(rb":(user|item):|:v1:\w[\w-]*:([0-9a-f]{12,})$", key):
            is_item = match[1] == b"item" if match[1] else int(match[2], 16) & 3 != 0
            sizes[int(is_item)] += client.memory_usage(key)
    return sizes * client.dbsize() / samples / [status.users, status.items]


def has_saved(settings, since):
    """Whether a checkpoint has been finished since a time."""
    with suppress(FileNotFoundError):  # an old one has just been deleted
        files = Path(settings.state).glob("checkpoint.[0-9]*")
        return any(file.stat().st_mtime > since for file in files)


def overload(settings, client, share, drain):
    """Events come faster than the worker applies them. Return its CPU per late event."""
    total, peak, polls, samples = int(share * WATCHES), 0, 0, []
    create_missing_topics(settings, {settings.topic: {}})
    threading.Thread(target=send_in_bulk, args=(settings, power_law(share))).start()
    with launch_worker(settings) as worker:
        process, unfinished = worker.process.pid, Path(settings.state, "checkpoint.partial")

        def follow(status):
            nonlocal peak, polls
            polls += 1
            if polls % (4 if unfinished.exists() else 20) == 0:
                peak = max(peak, memory(process))
            applied = status.events + status.held_events
            samples.append((applied, status.ts, cpu_seconds(process), unfinished.exists()))
            time.sleep(0.05)
            return status

        status = worker.wait_until(lambda status: follow(status).events >= total)
        events, written, cpu, is_saving = np.array([s for s in samples if s[0]]).T
        late, gaps = np.argmax(events >= 0.8 * total), np.diff(written)
        cost = 1e6 * (cpu[-1] - cpu[late]) / (events[-1] - events[late])
        print(
            f"{status.users:,} users, {status.items:,} items, {status.watches:,} edges: "
            f"{total / (written[-1] - written[0]):,.0f} events/s, {cost:.1f} µs of CPU per late "
            f"event, peak {peak / MB:,.0f} MB, {status.pending:,} pending; seconds between writes: "
            f"median {np.median(gaps[gaps > 0]):.2f}, longest {gaps.max():.2f}, longest during a "
            f"checkpoint {gaps[is_saving[1:] > 0].max(initial=0):.2f}",
            flush=True,
        )
        print("Redis bytes per user {:,.0f}, per item {:,.0f}".format(*redis_bytes(client, status)))
        if drain:
            taken = seconds(worker.wait_until, lambda status: not follow(status).pending)
            settled = memory(process)
            drained_at = time.time()
            send_in_bulk(settings, [Watch(user="last", item="video-0", ts=START + SECONDS)])
            worker.wait_until(lambda status: follow(status) and has_saved(settings, drained_at))
            print(
                f"drained in {taken:,.0f} s to {settled / MB:,.0f} MB; peak {peak / MB:,.0f} MB, "
                "with one more checkpoint",
                flush=True,
            )
            print("then {:,.0f} and {:,.0f} bytes".format(*redis_bytes(client, status)))
    return cost


def size(flags):
    costs = []
    with servers() as (settings, client):
        for share in (flags.share / 10, flags.share):
            with tempfile.TemporaryDirectory() as state:
                placed = replace(named(settings), state=state)
                costs.append(overload(placed, client, share, drain=not costs or flags.drain))
            client.flushall(asynchronous=True)
    print(f"cost per event at full size, over that at a tenth: {costs[1] / costs[0]:.2f}")


def report_batches(name, apply, batches):
    """Print the CPU time that the usual batch takes, and the longest."""
    taken = []
    for batch in batches:
        start = time.process_time()
        apply(batch)
        taken.append(time.process_time() - start)
    middle, longest = 1000 * np.percentile(taken, [50, 100])
    print(f"{name}: ms per batch, median {middle:.3g}, longest {longest:.3g}", flush=True)


def in_batches(events):
    return (events[start : start + BATCH] for start in range(0, len(events), BATCH))


def hubs(flags):
    """Each hub is built on a graph that is a twentieth of full size. A tenth of the events that
    follow touch it. Then the item's first viewers watch it again, and the bot is erased."""
    compile_kernels()
    fans, views, tagged = (int(flags.share * count) for count in (10**6, 10**5, 200_000))
    events = list(islice(power_law(0.05), int(flags.share * 500_000)))
    fifth = len(events) // 5
    before, after, last = events[: 3 * fifth], events[3 * fifth : 4 * fifth], events[4 * fifth :]

    def fan(n, event):
        return replace(event, user=f"fan{n}", item="hub")

    def bot(n, event):
        return replace(event, user="bot", item=f"video-{n}")

    def tag(n, event):
        return Item(item=f"video-{n}", tags=["everything"], ts=event.ts)

    shapes = {
        "no hub": (0, lambda n, e: e),
        f"an item with {fans:,} viewers": (fans, fan),
        f"a bot with {views:,} views": (views, bot),
        f"a tag on {tagged:,} items": (tagged, tag),
    }
    for name, (count, touch) in shapes.items():
        engine = publishing()
        apply = partial(stream, engine)
        apply(before)
        apply([touch(n, before[-1]) for n in range(count)])
        mixed = [e if n % 10 else touch(count + n, e) for n, e in enumerate(after)]
        report_batches(name, apply, in_batches(mixed))
        if touch is fan:
            again = [fan(n, e) for n, e in enumerate(last)]
            report_batches("  every event a re-watch of it", apply, in_batches(again))
        if touch is bot:
            erasure = EraseUser(user="bot", ts=last[0].ts)
            report_batches("  erasing it", apply, in_batches([erasure, *last]))
    growth(flags)


def growth(flags):
    """The indexes of names and of edges grow to full size by themselves, with no models."""
    compile_kernels()
    users, items, watches = (int(flags.share * size) for size in (USERS, ITEMS, WATCHES))
    names = Names()
    report_batches(
        f"the index of names, up to {users + items:,}",
        lambda numbers: [names.add(USER, f"user-{n}") for n in numbers],
        in_batches(range(users + items)),
    )
    nodes = np.zeros(users + items, NODE)
    nodes["erased_at"] = -np.inf
    nodes["kind"][users:] = ITEM
    graph = Adjacency(Settings.of(coview_window=0))
    graph.add_nodes(list(range(1, len(nodes) + 1)), nodes)
    rng = np.random.default_rng(0)

    def edits_at(times):
        edits = np.zeros(len(times), EDIT)
        edits["action"], edits["kind"], edits["weight"], edits["time"] = SET, WATCH, 1, times
        edits["a"] = 1 + users * rng.random(len(times)) ** 2
        edits["b"] = 1 + users + items * rng.random(len(times)) ** 3
        graph.discard_views()
        return edits

    batches = map(edits_at, in_batches(np.arange(watches)))
    report_batches(f"the index of edges, up to {watches:,}", graph.edit, batches)


def retention(_, window=86_400, per_window=100_000):
    """Users and items come and go, so each window has new ones."""
    rng = np.random.default_rng(0)
    with redis_server("redis-server") as url, tempfile.TemporaryDirectory() as state:
        pipeline = Pipeline(Settings.of(redis=url, state=state, retention=window))
        with closing(pipeline), redis.Redis.from_url(url) as client:
            for number in range(12):
                at = number + np.arange(per_window) / per_window
                users = 10_000 * (at + 0.3 * rng.random(per_window))
                items = 5000 * (at + 0.3 * rng.random(per_window) ** 2)
                pipeline.apply(
                    [
                        Watch(user=f"u{u:.0f}", item=f"v{i:.0f}", ts=START + window * t)
                        for u, i, t in zip(users, items, at.tolist(), strict=True)
                    ]
                )
                settle(pipeline)
                print(
                    f"window {number + 1}: {pipeline.status().watches:,} edges, worker "
                    f"{memory(os.getpid()) / MB:.0f} MB, Redis "
                    f"{client.info('memory')['used_memory'] / MB:.0f} MB",
                    flush=True,
                )


def main():
    parts = {"size": size, "hubs": hubs, "growth": growth, "retention": retention}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=parts)
    parser.add_argument("--share", type=float, default=1, help="of the full size")
    parser.add_argument("--drain", action="store_true", help="also wait for it at full size")
    flags = parser.parse_args()
    parts[flags.what](flags)


if __name__ == "__main__":
    main()
