"""Workers under kills and other faults, a failover, and a restore beside a replay of its log."""

import argparse
import tempfile
import time
from contextlib import closing
from pathlib import Path

from redis import Redis

from benchmarks.chaos import chaos
from benchmarks.speed.timing import figure
from ripplerec.incremental.warm_up import compile_kernels
from ripplerec.store import Settings
from ripplerec.stream import Producer
from ripplerec.stream.kafka.bulk import send_in_bulk
from ripplerec.stream.pipeline import Pipeline
from tests.support.data import watch_log
from tests.support.faults import assert_undisturbed, finish, kill_repeatedly, mixed_events
from tests.support.probes import probed
from tests.support.servers import kafka_server, redis_server


def kills(count, redis, state):
    events = mixed_events(200 * count)
    with kafka_server("apache") as kafka:
        settings = Settings.of(kafka=kafka, redis=redis, state=state, checkpoint_interval=0.2)
        print("kills:", kill_repeatedly(settings, events, count))
        status = finish(settings, len(events))
    held = assert_undisturbed(settings, events)
    print(f"{status.events:,} of {len(events):,} events, facts exact, lists hold {held:.2%}")


def restore(redis, state):
    events, settings = watch_log("globo"), Settings.of(redis=redis, state=state)
    with closing(Pipeline(settings)) as pipeline:
        pipeline.may_publish, start = False, time.perf_counter()
        pipeline.apply(events)
        pipeline.engine.core.settle()
        replayed = time.perf_counter()
        pipeline.checkpoint()
        saved = time.perf_counter()
    with closing(Pipeline(settings)) as pipeline:
        pipeline.load()
        restored = time.perf_counter()
        assert pipeline.status().events == len(events)
    size = sum(path.stat().st_size for path in Path(state).iterdir())
    print(
        f"replay {replayed - start:.1f} s, save {saved - replayed:.2f} s, {size / 1e6:.0f} MB, "
        f"restore {restored - saved:.2f} s: {(replayed - start) / (restored - saved):.0f} times"
    )


def failover(runs, redis, state):
    """From the worker's SIGKILL until an event that is sent then has its list."""
    log = watch_log("globo")
    with kafka_server("apache") as kafka, Redis.from_url(redis) as client:
        for size in (1000, len(log)):
            names = {"topic": f"log-{size}", "namespace": f"lists-{size}"}
            settings = Settings.of(kafka=kafka, redis=redis, **names)
            send_in_bulk(settings, log[:size])
            taken = [
                _fail_over(settings, client, f"{state}/{size}", size + run) for run in range(runs)
            ]
            print(f"seconds to fail over, with {size:,} events: {figure(taken)}", flush=True)


def _fail_over(settings, client, state, events):
    with probed(settings, state=f"{state}-worker") as worker:
        while worker.readiness()[0] != 200 or worker.metric("events_total") < events:
            time.sleep(1)
        with probed(settings, state=f"{state}-standby") as standby:
            while (standby.metric("events_total") or 0) < events or "standing" not in standby.log:
                time.sleep(1)
            with Producer(settings=settings) as producer:
                worker.process.kill()
                killed = time.perf_counter()
                producer.watch(f"new-{events}", "item")
            standby.until(lambda: client.exists(f"{settings.namespace}:user:new-{events}"))
            return time.perf_counter() - killed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["kills", "chaos", "failover", "restore"])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--shards", type=int, default=1, help="of `chaos`")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=3)
    flags = parser.parse_args()
    compile_kernels()
    with redis_server("redis-server") as redis, tempfile.TemporaryDirectory() as state:
        if flags.what == "kills":
            kills(flags.kills, redis, state)
        elif flags.what == "chaos":
            chaos(flags.faults, flags.seed, state, flags.shards)
        elif flags.what == "failover":
            failover(flags.runs, redis, state)
        else:
            restore(redis, state)


if __name__ == "__main__":
    main()
