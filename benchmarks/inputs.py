"""Globo through `[[input]]` tables, beside our own format, on Apache Kafka and redis-server.

make bench BENCH="inputs rate"     The worker's rate on each format, in turn.
make bench BENCH="inputs edges"    The edges that each gives, through kills of the worker.
"""

import argparse
import random
import tempfile
import time
from operator import attrgetter

from msgspec.structs import replace

from benchmarks.speed.stream import named, servers, wait_for, worker
from benchmarks.speed.timing import compare, seconds
from ripplerec.stream.kafka.bulk import send_in_bulk
from ripplerec.stream.kafka.topic_creation import PARTITIONS
from ripplerec.stream.launch import launch_worker
from tests.support import their_topics
from tests.support.data import watch_log
from tests.support.faults import finish, saved_engine
from tests.support.inspect import stored_facts
from tests.support.schema_registry import running_registry

OWN = "our own format"


def deployments(settings, registry, watches, key):
    """Fill a topic in each format, keyed by `key` if it is theirs, and return its settings."""
    own = named(settings)
    send_in_bulk(own, watches)
    schema_id = registry.register(their_topics.AVRO_SCHEMA)
    segment = f"{own.topic}-segment"
    avro = f"{own.topic}-avro"
    messages = {
        segment: ((key(w), their_topics.segment_message(w.user, w.item, w.ts)) for w in watches),
        avro: (
            (key(w), their_topics.avro_message(schema_id, w.user, w.item, w.ts)) for w in watches
        ),
    }
    for topic, keyed in messages.items():
        their_topics.fill(settings, topic, keyed, PARTITIONS)
    tables = {
        "Segment JSON, by a rule": {"topic": segment, "rule": [their_topics.SEGMENT_RULE]},
        "Segment JSON, by the preset": {"topic": segment, "preset": "segment"},
        "Avro, with a registry": {
            "topic": avro,
            "format": "avro",
            "schema_registry": registry.url,
            "rule": [their_topics.AVRO_RULE],
        },
    }
    return {OWN: own} | {
        name: replace(named(settings), input=[{"name": "player", **table}])
        for name, table in tables.items()
    }


def rate(by_format, client, count, runs):
    rates = {name: [] for name in by_format}
    for run in range(runs):
        for name in list(by_format)[:: -1 if run % 2 else 1]:
            with worker(by_format[name], client) as done:
                left = count - wait_for(done, 1)
                rates[name].append(left / seconds(wait_for, done, count))
    for name in list(by_format)[1:]:
        compare(f"events/s of {name}", rates[name], OWN, rates[OWN])


def edges(by_format, client, count, kills):
    """Our own format is read without a kill. Each other worker is killed at random, further on."""
    rng = random.Random(0)
    expected = None
    for name, settings in by_format.items():
        with tempfile.TemporaryDirectory() as state:
            settings = replace(settings, state=state, checkpoint_interval=5)
            kill_at = [] if name == OWN else sorted(rng.sample(range(count), kills))
            for events in kill_at:
                launched = time.time()
                with launch_worker(settings) as running:
                    running.wait_until(lambda s, t=launched, n=events: s.ts > t and s.events > n)
                    running.process.kill()
                    running.process.wait()
            status = finish(settings, count)
            watches = stored_facts(saved_engine(settings).core.graph)["watches"]
        client.flushall()
        expected = expected or watches
        differing = len(watches.items() ^ expected.items())
        print(
            f"{name}: {len(kill_at)} kills, {len(watches):,} edges, of which {differing} differ in "
            f"ends, weight or time; {status.events:,} events {status.inputs or ''}",
            flush=True,
        )
        assert not differing


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["rate", "edges"])
    parser.add_argument("--first", type=int, help="Default: 600,000 for `rate`, else all.")
    parser.add_argument("--key", choices=["item", "user"], default="item", help="Of the inputs.")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--kills", type=int, default=5)
    given = parser.parse_args()
    watches = watch_log("globo")[: given.first or (600_000 if given.what == "rate" else None)]
    with servers() as (settings, client), running_registry() as registry:
        by_format = deployments(
            replace(settings, monitor="off"), registry, watches, attrgetter(given.key)
        )
        if given.what == "rate":
            rate(by_format, client, len(watches), given.runs)
        else:
            edges(by_format, client, len(watches), given.kills)


if __name__ == "__main__":
    main()
