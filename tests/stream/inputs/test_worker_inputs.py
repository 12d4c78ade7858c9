"""A team's own topics beside ours, in the worker, in `replay` and in `peek`."""

import json
from contextlib import closing

import pytest
from aiokafka.protocol.metadata import MetadataRequest_v4
from kafka import KafkaAdminClient
from msgspec.structs import replace

from ripplerec.store import RipplerecError, SettingsError
from ripplerec.store.settings.inputs import Input
from ripplerec.stream.inputs.preview import preview
from ripplerec.stream.kafka import transport
from ripplerec.stream.kafka.last_records import last_records
from ripplerec.stream.kafka.rejected import list_rejected
from ripplerec.stream.pipeline import Pipeline
from ripplerec.stream.replay import replay_topic
from ripplerec.stream.replay_window import Window
from ripplerec.stream.worker import run_worker
from tests.support.events import event, watch
from tests.support.probes import probed
from tests.support.schema_registry import framed_protobuf, running_registry
from tests.support.their_topics import (
    AVRO_RULE,
    AVRO_SCHEMA,
    SEGMENT_RULE,
    avro_message,
    fill,
    segment_message,
)
from tests.support.topics import produce

START = 1_700_000_000


def counts(applied=0, skipped=0, rejected=0):
    outcomes = {"applied": applied, "skipped": skipped, "rejected": rejected}
    return {"read": sum(outcomes.values()), **outcomes}


def with_player(settings, messages):
    topic = f"web-{settings.topic}"
    fill(settings, topic, (("one key", message) for message in messages))
    return replace(settings, input=[{"name": "web", "topic": topic, "rule": [SEGMENT_RULE]}])


@pytest.mark.long
def test_inputs_run_beside_our_topic_and_one_waits_for_its_registry(settings):
    beats = [segment_message("ann", "a", START + n, at) for n, at in enumerate([0, 300, 450, 60])]
    others = [segment_message("ann", "a", START, event="Signed Up"), b"{"]
    settings = with_player(settings, [*beats, *others])
    tv = f"tv-{settings.topic}"
    with running_registry() as registry:
        schema_id = registry.register(AVRO_SCHEMA)
        registry.stop()
        # No text in the bad message's bytes is the user's id alone, so only its header finds it.
        user = "b" * 33
        plays = [avro_message(schema_id, user, item, START) for item in ("a", "b", "")]
        fill(settings, tv, ((str(number), play) for number, play in enumerate(plays)))
        table = {"name": "tv", "topic": tv, "format": "avro", "schema_registry": registry.url}
        settings = replace(settings, input=[*settings.input, table | {"rule": [AVRO_RULE]}])
        with probed(settings) as worker:
            produce(settings, [watch("cy", "a"), event("impression", user="cy", items=["b"])])
            status = worker.running.wait_until(
                lambda status: status.events == 6 and status.problems
            )
            assert "the input tv waits" in status.problems[0]
            assert status.inputs == {"web": counts(4, 1, 1), "tv": counts()}
            assert (status.watches, status.skipped, status.impressions) == (2, 1, 1)
            worker.says(registry.url)

            registry.credentials = "someone:else"
            registry.start()
            worker.until(lambda: "HTTP 401" in "".join(worker.reader.status().problems))
            registry.credentials = None
            status = worker.running.wait_until(
                lambda s: s.events == 8 and not s.pending and not s.problems
            )
            assert status.inputs == {"web": counts(4, 1, 1), "tv": counts(2, 0, 1)}
            assert (status.watches, status.rejected) == (4, 2)
            worker.until(lambda: worker.metric("input_messages_total", "tv", "read") == 3)
            (fact,) = worker.until(lambda: worker.reader.user_data("ann")["events"])
            assert (fact["weight"], fact["ts"]) == (0.75, START + 2)

            reasons = {message.topic: message.reason for message in list_rejected(settings, 9)}
            assert reasons.keys() == set(settings.input_topics)
            assert reasons[tv] == "rule 1: `item` is missing, for the message has no video"
            produce(settings, [event("erase_user", user=user)])
            worker.until(lambda: len(list_rejected(settings, 9)) == 1)

    with closing(KafkaAdminClient(bootstrap_servers=settings.kafka)) as admin:
        theirs = [name for name in admin.list_topics() if name.startswith(("web-", "tv-"))]
    assert sorted(name for name in theirs if settings.topic in name) == sorted(
        settings.input_topics
    )
    assert [record.value for record in last_records(settings, tv, 9)].count(plays[0]) == 1
    assert len(last_records(settings, tv, 9)) == len(plays)


def test_a_replay_that_stops_at_a_time_is_resumed_and_counts_each_message_once(settings):
    messages = [segment_message(f"u{n}", "a", START + n) for n in range(4)]
    messages.insert(3, segment_message("u", "a", START, event="Signed Up"))
    settings = with_player(settings, messages)
    for until, expected in [(START + 2, counts(2)), (float("inf"), counts(4, 1))]:
        with closing(Pipeline(settings, writer_group="replay")) as pipeline:
            pipeline.load()
            replay_topic(pipeline, Window(until=until), lambda *_: None)
            status = pipeline.status()
        assert (status.inputs, status.watches) == ({"web": expected}, expected["applied"])


def test_a_replay_of_protobuf_waits_for_the_registry_and_reads_each_version(settings):
    schema = 'syntax = "proto3"; message Play {{ string {} = 1; string video = 2; }}'
    topic = f"tv-{settings.topic}"
    rule = {"type": "watch", "user": "viewer || account", "item": "video"}
    with running_registry() as registry:
        versions = [
            registry.register(schema.format(name), "PROTOBUF") for name in ("viewer", "account")
        ]
        fill(settings, topic, [("k", framed_protobuf(v, {1: f"u{v}", 2: "a"})) for v in versions])
        table = {"name": "tv", "topic": topic, "format": "protobuf", "rule": [rule]}
        settings = replace(settings, input=[table | {"schema_registry": registry.url}])
        registry.answer = (503, "")
        problems = []

        def note_problems():
            problems.extend(pipeline.problems)
            if problems:
                registry.answer = None

        with closing(Pipeline(settings, writer_group="replay")) as pipeline:
            pipeline.load()
            pipeline.refresh = note_problems
            replay_topic(pipeline, Window(), lambda *_: None)
            status = pipeline.status()
    assert "HTTP 503" in problems[0]
    assert (status.inputs, status.users, status.problems) == ({"tv": counts(2)}, 2, ())


@pytest.mark.parametrize(
    ("rule", "error", "text"),
    [
        (SEGMENT_RULE | {"user": "a b"}, SettingsError, "input 'web', rule 1, field `user`"),
        (
            SEGMENT_RULE,
            RipplerecError,
            "has no topic nowhere, and an input's topic is never created",
        ),
    ],
)
def test_a_worker_refuses_a_bad_input_at_the_start(settings, rule, error, text):
    with pytest.raises(error, match=text):
        run_worker(replace(settings, input=[{"name": "web", "topic": "nowhere", "rule": [rule]}]))


def test_peek_shows_the_last_messages_beside_what_they_become(settings, command):
    messages = [segment_message(f"u{n}", "a", START + n) for n in range(20)]
    messages += [segment_message("\x1b[2J", "a", START, event="Signed Up"), b"\xff"]
    settings = with_player(settings, messages)
    flags = {"kafka": settings.kafka, "set": f"input={json.dumps(settings.input)}", "k": 3}
    lines = command("peek", **flags).stdout.splitlines()
    assert '"user":"u19","item":"a","fraction":1.0' in lines[2]
    assert (lines[5], "\x1b" in lines[4]) == ("  -> skipped", False)
    assert lines[8].startswith("  -> rejected: ")
    assert lines[9].endswith("by the input web: 20 applied, 1 skipped, 1 rejected")


def test_peek_proposes_rules_for_avro_once_it_is_told_the_registry(settings):
    topic = f"tv-{settings.topic}"
    with running_registry() as registry:
        schema_id = registry.register(AVRO_SCHEMA)
        fill(settings, topic, [("k", avro_message(schema_id, "ann", "a", START, position=300))])
        records = last_records(settings, topic, 5)
        with pytest.raises(SettingsError, match="give --schema-registry"):
            preview(settings, topic, records, Input(name="peek"))
        shown = preview(settings, topic, records, Input(name="peek", schema_registry=registry.url))
        without_rules = [{"name": "tv", "topic": topic, "schema_registry": registry.url}]
        assert (
            preview(replace(settings, input=without_rules), topic, records, Input(name="peek"))
            == shown
        )
    assert 'format = "avro"' in shown.proposal
    (found,) = shown.messages[0].events
    assert (found.user, found.item, found.fraction, found.ts) == ("ann", "a", 0.5, START)


def test_peek_proposes_nothing_for_events_in_our_own_form(settings):
    produce(settings, [watch("ann", "a"), watch("bob", "a"), b"x"], partition=0)
    records = last_records(settings, settings.topic, 5)
    shown = preview(settings, settings.topic, records, Input(name="peek"))
    assert [message.outcome for message in shown.messages] == ["applied", "applied", "rejected"]
    assert shown.proposal is None


def test_the_consumer_never_asks_a_broker_to_create_a_topic():
    request = transport.aiokafka.client.MetadataRequest(["theirs"]).build(MetadataRequest_v4)
    assert request.allow_auto_topic_creation is False
