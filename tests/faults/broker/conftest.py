"""These tests share one Apache Kafka broker, which has rights, limits and OAUTHBEARER."""

import subprocess
from pathlib import Path

import pytest

from tests.support import kafka_rights
from tests.support.apache_kafka import resolve_jars
from tests.support.kafka_rights import SECURITY, KafkaWithRights

PLUG_INS = Path(kafka_rights.__file__).with_name("ManagedService.java")
OAUTH = "listener.name.sasl_plaintext.oauthbearer"


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    classes = tmp_path_factory.mktemp("classes")
    javac = ["java", "-m", "jdk.compiler/com.sun.tools.javac.Main", "-proc:none"]
    (clients,) = resolve_jars().glob("kafka-clients-*.jar")
    subprocess.run([*javac, "-cp", clients, "-d", classes, PLUG_INS], check=True)
    properties = {
        "create.topic.policy.class.name": "ManagedService$Policy",
        "sasl.enabled.mechanisms": "PLAIN,OAUTHBEARER",
        f"{OAUTH}.sasl.jaas.config": (
            f"{SECURITY}.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker";'
        ),
        f"{OAUTH}.sasl.server.callback.handler.class": "ManagedService$Tokens",
        f"{OAUTH}.connections.max.reauth.ms": 3_600_000,  # so a session ends with its token
    }
    with KafkaWithRights(classes=classes, **properties) as started:
        yield started


@pytest.fixture
def kafka(broker):
    broker.start_if_ended()  # so that a test which fails to restart it fails alone
    return broker.address
