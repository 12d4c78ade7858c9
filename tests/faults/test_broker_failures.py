"""A broker that dies, and may come back with less than it had."""

import os
import time

import pytest
from kafka import KafkaConsumer
from msgspec.structs import replace

from ripplerec.store import UnavailableError
from ripplerec.stream.kafka import log
from tests.support.apache_kafka import ApacheKafka
from tests.support.faults import assert_undisturbed, mixed_events, needs_apache_kafka
from tests.support.probes import places_of, probed
from tests.support.topics import produce

pytestmark = needs_apache_kafka
EVENTS = mixed_events(300)


@pytest.fixture
def broker():
    with ApacheKafka() as broker:
        yield broker


def segment_of(broker, topic):
    (path,) = broker._config.parent.glob(f"*/{topic}-0/*.log")
    return path


def test_a_dead_broker_is_said_everywhere_until_it_is_back(settings, broker, command):
    settings = replace(settings, kafka=broker.address)
    produce(settings, EVENTS[:100])
    with probed(settings) as worker:
        worker.published(100)
        broker.kill()
        cause = f"cannot use Kafka at {broker.address}"
        worker.says(cause)
        worker.until(lambda: worker.reader.status().problems)
        assert cause in " ".join(command("status", **places_of(settings)).stdout.split())
        for _ in range(20):
            code, text = worker.readiness()
            assert (code, cause in text) == (503, True)
            assert (worker.metric("problem", "kafka"), worker.metric("publishing")) == (1, 0)
        broker.start()
        produce(settings, EVENTS[100:])
        worker.published(300)
        worker.says("Kafka is back")
        worker.until(lambda: not worker.reader.status().problems)
        broker.pause()
        worker.stop()
        broker.resume()
        assert "Traceback" not in worker.log
        assert "NodeNotReady" not in worker.log
    assert_undisturbed(settings, EVENTS)


def test_a_tail_that_is_cut_and_grows_again_is_named(settings, broker, command):
    """One worker is down meanwhile. Another, of its own namespace, runs."""
    settings = replace(settings, kafka=broker.address)
    running = replace(settings, namespace=f"{settings.namespace}-running", state="running")
    produce(settings, EVENTS[:100], partition=0)
    size = segment_of(broker, settings.topic).stat().st_size
    produce(settings, EVENTS[100:110], partition=0)
    with probed(running) as other_worker:
        with probed(settings) as worker:
            worker.published(110)
        other_worker.published(110)
        broker.kill()
        os.truncate(segment_of(broker, settings.topic), size)
        broker.start()
        produce(settings, EVENTS[110:], partition=0)
        with probed(settings) as worker:
            assert worker.process.wait(60) == 1
            assert "partition 0, but the log's tail was cut" in worker.log
        assert other_worker.process.wait(60) == 1
        assert "partition 0 was cut" in other_worker.log
    assert "--adopt-log" in command("worker", status=1, monitor="off", **places_of(running)).stderr
    with probed(settings, "--adopt-log") as worker:
        worker.published(400)
    assert_undisturbed(settings, EVENTS)


def test_a_broker_that_hangs_while_the_log_is_read_is_named(settings, broker, monkeypatch):
    settings = replace(settings, kafka=broker.address)
    produce(settings, EVENTS[:10], partition=0)
    poll = KafkaConsumer.poll

    def poll_a_hung_broker(consumer, *arguments, **options):
        broker.pause()
        return poll(consumer, *arguments, **options)

    monkeypatch.setattr(KafkaConsumer, "poll", poll_a_hung_broker)
    monkeypatch.setattr(log, "SILENCE_SECONDS", 2)
    with pytest.raises(UnavailableError) as raised:
        list(log.read_between(settings, {(settings.topic, 0): (0, 10)}))
    assert str(raised.value) == (
        f"cannot use Kafka at {broker.address}: it has sent nothing of {settings.topic} for 2 s"
    )
    broker.resume()


def test_a_pause_of_the_reader_is_not_taken_for_the_silence_of_the_broker(settings, monkeypatch):
    produce(settings, EVENTS[:10], partition=0)
    poll = KafkaConsumer.poll
    delays = [5.5]

    def poll_after_a_pause_of_our_own(consumer, *arguments, **options):
        if delays:
            time.sleep(delays.pop())
            return {}
        return poll(consumer, *arguments, **options)

    monkeypatch.setattr(KafkaConsumer, "poll", poll_after_a_pause_of_our_own)
    monkeypatch.setattr(log, "SILENCE_SECONDS", 5)
    fetches = log.read_between(settings, {(settings.topic, 0): (0, 10)})
    assert sum(len(records) for fetched in fetches for records in fetched.values()) == 10
