"""OAUTHBEARER on a broker that ends each session when its token expires."""

import time
from pathlib import Path

import pytest
from msgspec.structs import replace

from ripplerec.store import UnavailableError
from ripplerec.store.events import parse_event
from ripplerec.stream import Producer
from ripplerec.stream.kafka.bulk import send_in_bulk
from ripplerec.stream.launch import launch_worker
from tests.support.events import watch
from tests.support.faults import needs_apache_kafka, said
from tests.support.identity_provider import IdentityProvider, signed_in
from tests.support.rejections import bad, listed
from tests.support.topics import consume, produce
from tests.support.waiting import eventually

pytestmark = needs_apache_kafka

LIFETIME = 3


@pytest.fixture
def oauth(broker, settings):
    """Gives the settings of the user `app`, with more of them."""
    broker.grant("app", "ALL", "topic", f"{settings.topic}*")
    broker.grant("app", "READ", "group", settings.topic)
    common = {
        "kafka": broker.addresses["SASL_PLAINTEXT"],
        "group": settings.topic,
        "kafka_sasl": "OAUTHBEARER",
        "kafka_oauth_extensions": "logicalCluster=lkc-1, identityPoolId=pool-2",
    }
    return lambda **more: replace(settings, **common | more)


def test_all_clients_sign_in_again_and_outlast_an_endpoint_that_is_down(settings, oauth):
    with IdentityProvider(LIFETIME) as provider:
        secured = oauth(**provider.settings)
        with launch_worker(secured) as worker, Producer(settings=secured, timeout=10) as producer:
            producer.watch("ann", "a")
            worker.settled(1)

            def slow_file():
                yield parse_event(watch("bob", "a"))
                time.sleep(LIFETIME + 0.5)
                yield parse_event(watch("bob", "b"))

            send_in_bulk(secured, slow_file())
            producer.deliver([watch("ann", "b")])
            assert worker.settled(4).watches == 4

            provider.mood = "down"
            time.sleep(LIFETIME + 0.5)
            with pytest.raises(UnavailableError, match=r"token for Kafka from \S+: HTTP 503"):
                listed(secured)
            produce(settings, [watch("cy", "a"), bad("cy")])
            producer.watch("ann", "c")
            provider.mood = "well"
            producer.flush()
            worker.wait_until(lambda status: status.watches == 6)
            eventually(lambda: listed(settings) == [bad("cy")])
            assert listed(secured) == [bad("cy")]
            log = said(worker)
    assert "Traceback" not in log
    assert not any(secret in log for secret in ["s3cret", *provider.issued])


def test_a_function_gives_the_token_by_name_or_as_a_callable(settings, oauth, command, monkeypatch):
    with Producer(settings=oauth(kafka_oauth_function=lambda: signed_in("app", 60)[0])) as producer:
        producer.watch("ann", "a")
    named = oauth(kafka_oauth_function="tests.support.identity_provider:like_msk")
    for name in ("kafka", "topic", "kafka_sasl", "kafka_oauth_function", "kafka_oauth_extensions"):
        monkeypatch.setenv(f"RIPPLEREC_{name.upper()}", getattr(named, name))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[3]), prepend=":")
    Path("log.csv").write_text("user,item\nbob,b\n")
    command("send", "log.csv")
    assert len(consume(settings.kafka, settings.topic, 2)) == 2


def test_a_token_that_the_broker_refuses_is_told(oauth):
    token, _ = signed_in("app", 60)
    lacking = oauth(kafka_oauth_function=lambda: token, kafka_oauth_extensions="")
    with pytest.raises(UnavailableError, match=r"(?i)authentication failed") as caught:
        Producer(settings=lacking, timeout=3)
    assert token not in str(caught.value)
