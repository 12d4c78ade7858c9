"""Workers killed again and again, and restoring a checkpoint beside replaying its log."""

import argparse
import tempfile
import time
from contextlib import closing
from pathlib import Path

from ripplerec.incremental.warm_up import compile_kernels
from ripplerec.store import Settings
from ripplerec.stream.pipeline import Pipeline
from tests.support.data import watch_log
from tests.support.faults import assert_undisturbed, finish, kill_repeatedly, mixed_events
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
        pipeline.engine.settle()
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["kills", "restore"])
    parser.add_argument("--kills", type=int, default=200)
    flags = parser.parse_args()
    compile_kernels()
    with redis_server("redis-server") as redis, tempfile.TemporaryDirectory() as state:
        if flags.what == "kills":
            kills(flags.kills, redis, state)
        else:
            restore(redis, state)


if __name__ == "__main__":
    main()
