"""A broker that hangs or is gone: every call ends, and works again when it is back.

`BOUND` is far above the time-outs that are given, and far below a wait that has no bound.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import pytest

from ripplerec.store import UnavailableError
from ripplerec.store.events import parse_event
from ripplerec.stream import Producer
from ripplerec.stream.kafka import bulk
from ripplerec.stream.kafka.rejected import list_rejected
from tests.support.events import watch
from tests.support.faults import needs_apache_kafka
from tests.support.topics import consume
from tests.support.web import api

pytestmark = needs_apache_kafka

TIMEOUT = 3
BOUND = 25
RECOVERY_SECONDS = 60


@contextmanager
def hanging(broker):
    """Gives threads for calls, which are joined only once the broker answers again."""
    with ThreadPoolExecutor(128) as threads:
        broker.pause()
        try:
            yield threads
        finally:
            broker.resume()


@contextmanager
def gone(broker):
    with ThreadPoolExecutor(128) as threads:
        broker.kill()
        try:
            yield threads
        finally:
            broker.start()


def works_again(call):
    """A broker that is back from an outage may take longer than `TIMEOUT` to serve again."""
    deadline = time.monotonic() + RECOVERY_SECONDS
    while True:
        try:
            return call()
        except UnavailableError:
            assert time.monotonic() < deadline


@pytest.mark.parametrize("outage", [hanging, gone])
def test_every_call_ends_and_the_same_producer_works_again(broker, settings, outage, monkeypatch):
    monkeypatch.setattr(bulk, "PATIENCE_SECONDS", TIMEOUT)
    unused, used, delivering, leaving = (
        works_again(lambda: Producer(settings=settings, timeout=TIMEOUT)) for _ in range(4)
    )
    for producer in (used, delivering, leaving):
        works_again(lambda producer=producer: producer.deliver([watch("u", "before")]))

    def send_and_flush(producer):
        for user in range(50):
            producer.watch(user, "during")
        producer.flush()

    def keep_sending():
        while True:
            used.watch("u", "during")
            time.sleep(0.01)

    def leave():
        with leaving:
            leaving.watch("u", "during")

    is_reading = Event()
    is_out = Event()

    def events_of_a_file():
        is_reading.set()
        is_out.wait()
        yield from (parse_event(watch(n, "during")) for n in range(10_000))

    with ThreadPoolExecutor(1) as early:
        sending_a_file = early.submit(bulk.send_in_bulk, settings, events_of_a_file())
        assert is_reading.wait(BOUND)
        with outage(broker) as threads:
            is_out.set()
            calls = [
                sending_a_file,
                threads.submit(Producer, settings=settings, timeout=TIMEOUT),
                threads.submit(send_and_flush, unused),
                threads.submit(delivering.deliver, [watch("u", "during")]),
                threads.submit(leave),
                threads.submit(list_rejected, settings, 10),
                threads.submit(bulk.send_in_bulk, settings, []),
            ]
            errors = [call.exception(BOUND) for call in calls]
            errors.append(threads.submit(keep_sending).exception(BOUND))
    for error in errors:
        assert isinstance(error, UnavailableError), repr(error)
        assert f"Kafka at {settings.kafka}" in str(error)
    for producer in (unused, used, delivering):
        with producer:
            works_again(lambda producer=producer: producer.deliver([watch("u", "after")]))
            works_again(producer.flush)


def test_a_server_reads_on_and_refuses_events_while_the_broker_hangs(broker, settings):
    with api(settings, writes=True) as web:

        def post():
            return web.post("/v1/events", json=watch("u", "a"))

        def post_until_taken(seconds):
            deadline = time.monotonic() + seconds
            while post().status_code != 200:
                assert time.monotonic() < deadline

        # The test before may have left the shared broker recovering.
        post_until_taken(RECOVERY_SECONDS)
        with hanging(broker) as threads:
            refusals = [threads.submit(post) for _ in range(80)]
            refusals += [threads.submit(web.get, "/v1/rejections") for _ in range(10)]
            time.sleep(1)
            for path in ("/healthz", "/v1/recommendations?user=u", "/console/api.js"):
                assert threads.submit(web.get, path).result(BOUND).status_code == 200
            assert not all(refusal.done() for refusal in refusals)
            assert {refusal.result(BOUND).status_code for refusal in refusals} == {503}
            assert "did not answer in time" in post().json()["detail"]
        post_until_taken(BOUND)


def test_a_producer_works_once_it_is_given_the_right_to_write(broker, settings):
    Producer(settings=settings).close()
    broker.grant("operator", "DESCRIBE", "topic", settings.topic)
    operator = broker.as_user("operator", settings)
    lacking = f"the right WRITE on the topic {settings.topic}"
    with pytest.raises(UnavailableError, match=lacking):
        bulk.send_in_bulk(operator, [parse_event(watch(n, "a")) for n in range(100)])
    with Producer(settings=operator) as producer:
        producer.watch("u", "a")
        with pytest.raises(UnavailableError, match=lacking):
            producer.flush()
        broker.grant("operator", "WRITE", "topic", settings.topic)
        producer.watch("u", "b")
    assert b'"b"' in consume(settings.kafka, settings.topic, 1)[0].value
