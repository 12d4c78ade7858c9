"""Catching up in bulk: its speed beside the relay, its hit rate, and a log of the paper's size.

It needs Linux. Each `replay` is the whole command with the default settings, from its start to its
exit, when nothing is pending.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from itertools import islice
from pathlib import Path

import numpy as np
import redis
from msgspec.structs import replace

from benchmarks.scale import ITEMS, MB, USERS, generated, memory
from benchmarks.speed.stream import backlog_rate, named, relay, servers
from benchmarks.speed.timing import compare, figure, seconds
from ripplerec.incremental.durable import DurableEngine
from ripplerec.store import Reader, Settings
from ripplerec.store.events import Watch
from ripplerec.store.ranking.ranker import Ranker
from ripplerec.store.views import view_weight
from ripplerec.stream.backlog import Backlog
from ripplerec.stream.kafka.bulk import send_in_bulk
from ripplerec.stream.launch import launch_worker
from ripplerec.stream.playbacks import count_playbacks
from tests.support.data import LOGS, watch_log
from tests.support.servers import redis_server

PAPER_WATCHES = 29_000_000
LIVE_BATCH = 500
"""The live path gets batches of this size, as in the backtest. They train more than full ones."""
SCORED_BATCH = 50


def write_csv(path, watches):
    with path.open("w") as file:
        file.write("user,item,ts\n")
        file.writelines(f"{watch.user},{watch.item},{watch.ts}\n" for watch in watches)


def replay_line(settings, *files):
    names = ("kafka", "topic", "redis", "namespace", "state")
    flags = [f"--{name}={getattr(settings, name)}" for name in names]
    return [sys.executable, "-m", "ripplerec.cli", "replay", *map(str, files), *flags]


def finished(settings, events):
    with Reader.from_settings(settings) as reader:
        status = reader.status()
    assert (status.events, status.pending) == (events, 0), status
    return status


def children_cpu():
    return sum(os.times()[2:4])


def speed(flags):
    """The relay and the worker are timed from their first batch, and so without their start."""
    events = watch_log("globo")[: flags.events or 600_000]
    count, rates, cpu = len(events), defaultdict(list), defaultdict(list)

    def of_relay(settings):
        with relay(settings, client) as running:
            return backlog_rate(running, settings, client, events)

    def of_replay(settings, *files):
        taken = seconds(subprocess.run, replay_line(settings, *files), check=True, **quietly)
        finished(settings, count)
        return count / taken

    def of_worker(settings):
        with launch_worker(settings) as worker:
            left = count - worker.wait_until(lambda status: status.events).events
            return left / seconds(worker.settled, count)

    quietly = {"capture_output": True}
    consumers = {
        "the relay": of_relay,
        "replay of a file": lambda settings: of_replay(settings, log),
        "replay of the topic": of_replay,
        "a worker, until nothing is pending": of_worker,
    }
    with servers() as (settings, client), tempfile.TemporaryDirectory() as folder:
        write_csv(log := Path(folder, "log.csv"), events)
        send_in_bulk(settings := named(settings), events)
        of_relay(settings)  # It warms the broker up.
        for _ in range(flags.runs):
            for name, rate_of in consumers.items():
                with tempfile.TemporaryDirectory() as state:
                    before = children_cpu()
                    rates[name].append(rate_of(replace(settings, state=state)))
                    cpu[name].append(children_cpu() - before)
                client.flushall()
    for name in list(consumers)[1:]:
        compare(f"events/s of {name}", rates[name], "the relay", rates["the relay"])
    print("seconds of CPU:", "; ".join(f"{name} {figure(cpu[name])}" for name in consumers))


def size(flags):
    """The replay's own log shows how long each step takes. Set TMPDIR to a disk with room."""
    watches = flags.events or PAPER_WATCHES
    users = flags.users or USERS * watches // PAPER_WATCHES
    items = flags.items or ITEMS * watches // PAPER_WATCHES
    with redis_server("redis-server") as url, tempfile.TemporaryDirectory() as folder:
        settings = Settings.of(redis=url, state=f"{folder}/state")
        write_csv(log := Path(folder, "log.csv"), islice(generated(users, items, watches), watches))
        peak, start, before = 0, time.perf_counter(), children_cpu()
        with subprocess.Popen(replay_line(settings, log)) as process:
            while process.poll() is None:
                peak = max(peak, memory(process.pid))
                time.sleep(0.5)
        assert process.returncode == 0
        taken, status = time.perf_counter() - start, finished(settings, watches)
        stored = redis.Redis.from_url(url).info("memory")["used_memory"]
        saved = max(path.stat().st_size for path in Path(settings.state).iterdir())
    print(
        f"{watches:,} watches, {status.users:,} users, {status.items:,} items, {status.watches:,} "
        f"edges: {taken:,.0f} s ({watches / taken:,.0f} events/s), {children_cpu() - before:,.0f} "
        f"s of CPU, peak {peak / MB:,.0f} MiB with the reading process, Redis {stored / MB:,.0f} "
        f"MiB, a checkpoint {saved / MB:,.0f} MiB; {status.serving} serves"
    )


def applied_live(core, events):
    for start in range(0, len(events), LIVE_BATCH):
        core.apply(events[start : start + LIVE_BATCH])


def applied_in_bulk(core, events):
    backlog, rest = Backlog(core, count_playbacks(events)), iter(events)
    while batch := list(islice(rest, backlog.batch_size)):
        core.apply(batch)
        watches = count_playbacks(batch)
        backlog.note_batch(watches, watches)
    backlog.end()


def later_hits(apply, past, future):
    """Whether each next view of a known user is in their top 10, with nothing more being learnt."""
    settings = Settings.of(clustering="off")  # Topics move no list.
    core = DurableEngine(settings).core
    apply(core, past)
    core.settle()
    core._predict = lambda *_: None
    seen = {(event.user, event.item) for event in past}
    users, found = {user for user, _ in seen}, []
    for start in range(0, len(future), SCORED_BATCH):
        batch, answers = future[start : start + SCORED_BATCH], {}
        for event in batch:
            is_view = type(event) is Watch and view_weight(event, settings.min_fraction)
            if is_view and event.user in users and (event.user, event.item) not in seen:
                answers.setdefault(event.user, event)
        ranker = Ranker(core.renderer)
        found += [e.item in ranker.recommend(e.user, at=e.ts).items for e in answers.values()]
        core.apply(batch)
        seen.update((event.user, event.item) for event in batch)
        users.update(event.user for event in batch)
    return np.array(found, float), core


def hits(flags):
    """Both states then follow the same later events, with the model that they have come to."""
    for name in flags.logs or LOGS:
        events = watch_log(name)[: flags.events or 600_000]
        cut = len(events) - min(flags.scored, len(events) // 5)
        found = {}
        for apply in (applied_live, applied_in_bulk):
            found[apply], core = later_hits(apply, events[:cut], events[cut:])
            print(
                f"{name}, {cut:,} events {apply.__name__.replace('_', ' ')}: hit rate "
                f"{found[apply].mean():.4f} on {len(found[apply]):,}; {core.status().serving} "
                f"serves, after {core.ranker.trainer.examples:,} examples",
                flush=True,
            )
        gains = (found[applied_in_bulk] - found[applied_live]) / found[applied_live].mean()
        error = gains.std() / len(gains) ** 0.5
        print(f"{name}: bulk over live {gains.mean():+.1%}, standard error {error:.1%}", flush=True)


def main():
    parts = {"speed": speed, "size": size, "hits": hits}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("logs", nargs="*", help=f"for hits: some of {', '.join(LOGS)}")
    parser.add_argument("--events", type=int, help="600,000 real ones, or for size 29 million")
    parser.add_argument("--runs", type=int, default=3, help="for speed")
    parser.add_argument("--users", type=int, help="for size: 1.1 million, or fewer with --events")
    parser.add_argument("--items", type=int, help="for size: 1.3 million, or fewer with --events")
    parser.add_argument("--scored", type=int, default=30_000, help="for hits: the last events")
    flags = parser.parse_args()
    parts[flags.part](flags)


if __name__ == "__main__":
    main()
