"""Brokers that limit what a topic may be, or what we may do."""

from contextlib import closing

import pytest
from kafka import KafkaAdminClient, errors
from kafka.admin import ConfigResource
from msgspec.structs import replace

from ripplerec.store import UnavailableError
from ripplerec.store.checkpoint.folder import StateFolder
from ripplerec.store.events import parse_event
from ripplerec.stream import Producer
from ripplerec.stream.kafka.bulk import send_in_bulk
from ripplerec.stream.kafka.topic_creation import create_missing_topics
from ripplerec.stream.launch import launch_worker
from ripplerec.stream.position import Recovery
from ripplerec.stream.shards import ShardPipeline
from tests.support.events import watch
from tests.support.faults import needs_apache_kafka
from tests.support.topics import consume, partitions_of, produce

pytestmark = needs_apache_kafka


def configs_of(kafka, topic):
    with closing(KafkaAdminClient(bootstrap_servers=kafka)) as admin:
        described = admin.describe_configs([ConfigResource("topic", topic)], config_filter="all")
    return {name: config["value"] for name, config in described["topic"][topic].items()}


@pytest.mark.parametrize("creator", ["producer", "bulk"])
def test_the_topic_of_events_is_created_to_keep_them_for_ever(settings, creator):
    if creator == "producer":
        Producer(settings=settings).close()
    else:
        send_in_bulk(settings, [parse_event(watch("u", "a"))])
    configs = configs_of(settings.kafka, settings.topic)
    kept = [configs[name] for name in ("retention.ms", "retention.bytes", "cleanup.policy")]
    assert kept == ["-1", "-1", "delete"]


def test_a_worker_starts_on_a_broker_that_caps_the_size_of_messages(settings):
    settings = replace(settings, topic=f"capped-{settings.topic}")
    produce(settings, [watch("u", "a"), b"bad"])
    with launch_worker(settings) as worker:
        assert worker.settled(1).watches == 1
        assert consume(settings.kafka, f"{settings.topic}.rejected", 1)[0].value == b"bad"
    configs = configs_of(settings.kafka, f"{settings.topic}.rejected")
    assert configs["max.message.bytes"] == str(8 * 2**20)


def test_a_broker_that_limits_retention_gives_its_longest_with_a_warning(settings, caplog):
    topic = f"expiring-{settings.topic}"
    with Producer(settings.kafka, topic) as producer:
        producer.watch("u", "a")
    assert configs_of(settings.kafka, topic)["retention.ms"] == str(90 * 86_400_000)
    assert "retention.ms must be at most 90 days" in caplog.text


def test_the_whole_reason_for_refusing_a_topic_is_told(settings):
    with pytest.raises(UnavailableError, match=r"Ask the platform team for a topic\.$"):
        Producer(settings.kafka, f"forbidden-{settings.topic}")


@pytest.mark.parametrize("state", ["fenced", "busy"])
def test_a_cluster_that_cannot_create_a_topic_yet_is_asked_again_for_the_same(settings, state):
    topic = f"{state}-{settings.topic}"
    Producer(settings.kafka, topic).close()
    assert configs_of(settings.kafka, topic)["retention.ms"] == "-1"
    assert len(partitions_of(settings.kafka, topic)) == 12


def test_the_election_of_a_controller_is_waited_for(settings, monkeypatch):
    send = KafkaAdminClient._send_request_to_controller
    refusals = [errors.NotControllerError] * 2

    def send_during_an_election(admin, request, errors_of, raise_errors):
        if not refusals:
            return send(admin, request, errors_of, raise_errors)
        refusal = refusals.pop()
        request.validate_only = True
        return send(admin, request, lambda _: [refusal], raise_errors)

    monkeypatch.setattr(KafkaAdminClient, "_send_request_to_controller", send_during_an_election)
    Producer(settings=settings).close()
    assert not refusals
    assert configs_of(settings.kafka, settings.topic)["retention.ms"] == "-1"


def test_a_lasting_want_of_brokers_is_told_in_the_words_of_the_cluster(settings):
    with pytest.raises(UnavailableError, match=r"only 1 broker\(s\) are registered"):
        create_missing_topics(settings, {settings.topic: {"replication_factor": 2}}, timeout=12)


def test_each_right_that_a_producer_lacks_is_named_and_works_once_granted(broker, settings):
    app = broker.as_user("app", settings)
    topic = settings.topic
    with pytest.raises(UnavailableError, match=f"right DESCRIBE on the topic {topic}"):
        Producer(settings=app)
    broker.grant("app", "DESCRIBE", "topic", topic)
    with pytest.raises(UnavailableError, match=f"right CREATE on the topic {topic}"):
        Producer(settings=app)
    broker.grant("app", "CREATE", "topic", topic)
    Producer(settings=app).close()


def test_a_shard_whose_topics_are_refused_leaves_its_state_folder_free(broker, settings):
    create_missing_topics(settings, {settings.topic: {}})
    broker.grant("worker", "READ", "topic", f"{settings.topic}*")
    shard = replace(broker.as_user("worker", settings), shard="0/2")
    # The error's traceback keeps the pipeline alive, so no finaliser can free the folder.
    with pytest.raises(UnavailableError, match="right CREATE") as refusal:
        ShardPipeline(shard, Recovery(), "group")
    StateFolder(settings.state).close()
    assert ".routed" in str(refusal.value)
