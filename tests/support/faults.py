"""A mixed stream of events, workers killed while they consume it, and what must hold afterwards."""

import json
import math
import os
import random
import time
from contextlib import closing
from pathlib import Path

import pytest
import redis

from ripplerec.incremental.durable import DurableEngine
from ripplerec.store.checkpoint.folder import StateFolder
from ripplerec.stream import Producer
from ripplerec.stream.launch import launch_worker
from tests.support.events import event, settled
from tests.support.inspect import stored_facts
from tests.support.reference import Facts
from tests.support.servers import KAFKA

MIX = {
    "watch": 800,
    "tag": 80,
    "link": 40,
    "unwatch": 40,
    "untag": 10,
    "unlink": 10,
    "erase_user": 5,
}
MOMENTS = ("at random", "in a checkpoint", "in a write to Redis")

needs_apache_kafka = pytest.mark.skipif(
    KAFKA == "embedded",
    reason="needs Apache Kafka and redis-server: make test-kafka",
)


def said(worker):
    """Return all of a worker's log so far."""
    return os.pread(worker.output.fileno(), 10**6, 0).decode()


def mixed_events(count, seed=0):
    """Return events of the types in `MIX`, a second apart, in eight separate communities."""
    rng = random.Random(seed)
    events = []
    for ts in range(1, count + 1):
        group = rng.randrange(8)
        user, item, other = (f"{kind}{group}-{rng.randrange(40)}" for kind in "uii")
        kind = rng.choices(list(MIX), list(MIX.values()))[0]
        if "link" in kind:
            events.append(event(kind, kind="item", source=item, target=other, ts=ts))
        else:
            events.append(event(kind, user=user, item=item, tag=f"t{group}", ts=ts))
    return events


def saved_engine(settings):
    """Return a durable engine that holds the latest checkpoint in the state folder."""
    engine = DurableEngine(settings)
    with closing(StateFolder(settings.state)) as folder:
        engine.restore(folder.load(), recompute=False)
    return engine


def assert_undisturbed(settings, events):
    """Check that the checkpoint has exactly the events' facts, and the lists are undisturbed."""
    model = Facts(events)
    stored = stored_facts(saved_engine(settings).core.graph)
    assert stored == {name: getattr(model, name) for name in stored}
    return assert_lists_undisturbed(settings, events)


def assert_lists_undisturbed(settings, events, least=0.97):
    """Check that Redis has exactly the events' users, with lists like an undisturbed engine's.

    Return the share of that engine's top 10 score that the lists hold, which must exceed `least`.
    """
    model = Facts(events)
    calm = settled(events, settings=settings)
    users = {user for user, *_ in [*model.watches, *model.taggings]}
    with redis.Redis.from_url(settings.redis) as client:
        prefix = f"{settings.namespace}:user:"
        assert {
            key.decode()[len(prefix) :] for key in client.scan_iter(f"{prefix}*", 5000)
        } == users
        held = best = 0
        for user in {user for user, _ in model.watches if len(model.history(user)) > 1}:
            exact = calm.recommend(user, 50)
            scores = dict(zip(exact.items, exact.scores, strict=True))
            held += sum(
                scores.get(item, 0) for item in json.loads(client.get(prefix + user))["items"][:10]
            )
            best += sum(exact.scores[:10])
    assert held > least * best
    return held / best


def kill_repeatedly(settings, events, kills, seed=0):
    """Send the events in parts, and SIGKILL a worker during each. Return the kills by moment."""
    rng = random.Random(seed)
    size = math.ceil(len(events) / kills)
    made = dict.fromkeys(MOMENTS, 0)
    partial = Path(settings.state, "checkpoint.partial")
    with (
        Producer(settings.kafka, settings.topic) as producer,
        redis.Redis.from_url(settings.redis) as client,
    ):
        for number in range(kills):
            moment = MOMENTS[number % len(MOMENTS)]
            launched = time.time()
            with launch_worker(settings) as worker:
                worker.wait_until(lambda status, launched=launched: status.ts > launched)
                for fields in events[number * size : (number + 1) * size]:
                    producer.send(fields)
                if moment == "in a checkpoint":
                    _spin_until(partial.exists)
                else:
                    time.sleep(rng.uniform(0, 0.3))
                if moment == "in a write to Redis":  # the worker waits for its write's answer
                    client.execute_command("CLIENT", "PAUSE", 5000, "WRITE")
                    _spin_until(lambda: client.info("clients")["blocked_clients"])
                worker.process.kill()
                worker.process.wait()
                client.execute_command("CLIENT", "UNPAUSE")
                missed = moment == "in a checkpoint" and not partial.exists()
                made[MOMENTS[0] if missed else moment] += 1
    return made


def finish(settings, count, *flags):
    """Run a worker until it has applied and published `count` events, and stop it cleanly."""
    launched = time.time()
    with launch_worker(settings, *flags) as worker:
        status = worker.wait_until(
            lambda s: s.ts > launched and s.events >= count and not s.pending
        )
    assert worker.process.returncode == 0
    return status


def _spin_until(condition):
    deadline = time.monotonic() + 4
    while not condition() and time.monotonic() < deadline:
        pass
