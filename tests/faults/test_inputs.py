"""Inputs through kills, with shards, and on topics that change. They need Apache Kafka."""

import json
import random
import time

from msgspec.structs import replace

from ripplerec.store.checkpoint.facts import events_in
from ripplerec.store.checkpoint.folder import last_checkpoint
from ripplerec.stream.kafka.log import describe_event_logs
from ripplerec.stream.kafka.topic_creation import create_missing_topics
from ripplerec.stream.launch import launch_worker
from ripplerec.stream.position import Position, Recovery
from tests.support.events import watch
from tests.support.faults import needs_apache_kafka
from tests.support.reference import Facts
from tests.support.schema_registry import running_registry
from tests.support.shards import launch_shards, of_shard
from tests.support.their_topics import AVRO_RULE, AVRO_SCHEMA, avro_message, fill, segment_message

pytestmark = needs_apache_kafka


def test_shards_get_the_edges_of_our_own_form_through_a_kill_however_topics_are_keyed(settings):
    """One topic has a single partition, which only the first shard reads. One is keyed by item."""
    rng = random.Random(0)
    plays = [(f"u{rng.randrange(200)}", f"i{rng.randrange(60)}", 10**9 + n) for n in range(3000)]
    web = f"web-{settings.topic}"
    tv = f"tv-{settings.topic}"
    with running_registry() as registry:
        schema_id = registry.register(AVRO_SCHEMA)

        def send(part):
            fill(settings, web, (("", segment_message(*play)) for play in part[::2]), 1)
            fill(
                settings, tv, ((play[1], avro_message(schema_id, *play)) for play in part[1::2]), 5
            )

        avro = {"format": "avro", "schema_registry": registry.url, "rule": [AVRO_RULE]}
        tables = [
            {"name": "web", "topic": web, "preset": "segment"},
            {"name": "tv", "topic": tv, **avro},
        ]
        settings = replace(settings, input=tables, checkpoint_interval=0.5)
        send(plays[:1000])
        with launch_shards(settings, 2) as (first, second):
            second.settled(1000)
            send(plays[1000:2000])
            first.process.kill()
            send(plays[2000:])
            launched = time.time()
            with launch_worker(of_shard(settings, 0, 2)):
                status = second.wait_until(
                    lambda s: (
                        s.ts > launched and s.events >= len(plays) and not (s.pending or s.lag)
                    )
                )
    each = {"read": 1500, "applied": 1500, "skipped": 0, "rejected": 0}
    assert status.inputs == {"web": each, "tv": each}
    saved = (last_checkpoint(of_shard(settings, index, 2).state) for index in range(2))
    edges = {(e.user, e.item): (e.weight, e.ts) for values in saved for e in events_in(values)}
    assert edges == Facts([watch(*play) for play in plays]).watches


def test_two_states_that_read_a_compacted_catalogue_hold_the_same_history(settings):
    topic = f"db-{settings.topic}"
    compacted = {"num_partitions": 1, "configs": {"cleanup.policy": "compact"}}
    create_missing_topics(settings, {topic: compacted, settings.topic: {}})
    fill(settings, topic, [(json.dumps({"id": 1}), {"op": "c", "after": {"id": 1}})])

    def lineage(preset):
        table = {"name": "db", "topic": topic, "preset": preset}
        position = Position()
        position.attach(describe_event_logs(replace(settings, input=[table])), Recovery())
        return position.lineage

    assert lineage("debezium") == lineage("debezium")
    assert lineage("segment") != lineage("segment")
