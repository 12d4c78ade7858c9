"""TLS, SASL, Redis users and Redis Cluster, with certificates that are made here."""

import asyncio
import signal
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import redis
import trustme
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_pem_private_key,
)
from msgspec.structs import replace

from ripplerec.store import AsyncReader, Reader, Settings, UnavailableError
from ripplerec.store.events import parse_events
from ripplerec.stream import Producer
from ripplerec.stream.embedded import HOST, free_port, redis_command, server
from ripplerec.stream.launch import launch_worker
from ripplerec.stream.pipeline import Pipeline
from tests.support.apache_kafka import ApacheKafka
from tests.support.events import event, histories, settle
from tests.support.faults import needs_apache_kafka, said

pytestmark = [needs_apache_kafka, pytest.mark.servers]

SECRET = "s3cret-horse"
WRONG = "wr0ng-horse"
READ_ONLY = ("on", f">{SECRET}", "%R~ripplerec:*", "+@read", "+@connection", "+cluster|slots")
TASTES = histories(ann="abc", bob="ab", cy="a")


@pytest.fixture
def pem(tmp_path):
    """The files of an authority, of another one, and of a certificate with its key."""
    authority = trustme.CA()
    paths = {name: str(tmp_path / f"{name}.pem") for name in ("ca", "other", "own")}
    authority.cert_pem.write_to_path(paths["ca"])
    trustme.CA().cert_pem.write_to_path(paths["other"])
    own = authority.issue_cert(HOST)
    key = load_pem_private_key(own.private_key_pem.bytes(), None)
    as_java_reads_it = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    Path(paths["own"]).write_bytes(as_java_reads_it + own.cert_chain_pems[0].bytes())
    return paths


def one_line(done):
    assert SECRET not in done.stderr
    assert WRONG not in done.stderr
    (line,) = (line for line in done.stderr.splitlines() if " INFO " not in line)
    return line


def awaited_list(settings, user):
    async def ask():
        async with AsyncReader.from_settings(settings) as reader:
            return await reader.recommend(user)

    return asyncio.run(ask())


def secured_broker(pem):
    module = "org.apache.kafka.common.security"
    return ApacheKafka(
        secured=["SSL", "SASL_SSL"],
        formatting=["--add-scram", f"SCRAM-SHA-512=[name=worker,password={SECRET}]"],
        **{
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": pem["own"],
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": pem["ca"],
            "listener.name.ssl.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": (
                f'{module}.plain.PlainLoginModule required user_app="{SECRET}";'
            ),
            "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": (
                f"{module}.scram.ScramLoginModule required;"
            ),
        },
    )


def test_kafka_with_tls_and_sasl(pem, redis_url, namespace, client, command, monkeypatch):
    Path("password").write_text(f"{SECRET}\n")
    Path("log.csv").write_text("user,item\nann,b\n")
    with secured_broker(pem) as broker:
        base = Settings.of(redis=redis_url, namespace=namespace, kafka_ca_file=pem["ca"])
        sasl = replace(base, kafka=broker.addresses["SASL_SSL"])
        scram = {"kafka_sasl": "SCRAM-SHA-512", "kafka_user": "worker"}
        plain = {"kafka_sasl": "PLAIN", "kafka_user": "app", "kafka_password": SECRET}
        mutual = replace(base, kafka=broker.addresses["SSL"], kafka_cert_file=pem["own"])
        for number, chosen in enumerate([mutual, replace(sasl, **plain)]):
            with Producer(settings=chosen) as producer:
                producer.watch(f"u{number}", "a")
        for name, value in {**plain, "kafka_ca_file": pem["ca"], "kafka": sasl.kafka}.items():
            monkeypatch.setenv(f"RIPPLEREC_{name.upper()}", value)
        command("send", "log.csv")
        with launch_worker(replace(sasl, **scram, kafka_password_file="password")) as worker:
            assert worker.settled(3).watches == 3
            assert SECRET not in said(worker)

        untrusting = command("send", "log.csv", status=1, set=f"kafka_ca_file={pem['other']}")
        assert "certificate" in one_line(untrusting).lower()
        monkeypatch.setenv("RIPPLEREC_KAFKA_PASSWORD", WRONG)
        assert "authentication failed" in one_line(command("send", "log.csv", status=1)).lower()
        for name, value in scram.items():
            monkeypatch.setenv(f"RIPPLEREC_{name.upper()}", value)
        refused = command("worker", status=1, redis=redis_url, monitor="off")
        assert "authentication failed" in one_line(refused).lower()


def test_redis_with_tls_a_password_and_a_read_only_user(pem, command, monkeypatch):
    port = free_port()
    tls = ["--tls-port", str(port), "--tls-cert-file", pem["own"], "--tls-key-file", pem["own"]]
    tls += ["--tls-ca-cert-file", pem["ca"], "--user", "app", *READ_ONLY]
    odd = f"{SECRET} &=%/#@"
    Path("password").write_text(odd)
    with server("Redis", [*redis_command("redis-server", 0), *tls, "--requirepass", odd], port):
        files = {"redis_ca_file": pem["ca"], "redis_cert_file": pem["own"]}
        settings = Settings.of(redis=f"rediss://{HOST}:{port}", **files)
        with closing(Pipeline(replace(settings, redis_password_file="password"))) as pipeline:
            pipeline.apply(parse_events(TASTES))
            settle(pipeline)
        app = replace(settings, redis_user="app", redis_password=SECRET)
        with Reader.from_settings(app) as reader:
            assert reader.recommend("bob").items[0] == "c"
            assert reader.recommend("cy").source == "pixie"
            assert reader.status().users == 3
            assert awaited_list(app, "cy") == reader.recommend("cy")
        with closing(Pipeline(app)) as pipeline:
            pipeline.work()
            assert "permission" in str(pipeline.publisher.failure)
        for name, value in {**files, "redis": settings.redis, "redis_password": WRONG}.items():
            monkeypatch.setenv(f"RIPPLEREC_{name.upper()}", value)
        assert "invalid username-password pair" in one_line(command("status", status=1))
        untrusting = command("status", status=1, set=f"redis_ca_file={pem['other']}")
        assert "certificate" in one_line(untrusting)


@pytest.fixture
def cluster():
    with ExitStack() as stack:
        ports = [(free_port(), free_port()) for _ in range(3)]
        nodes = []
        for number, (port, bus) in enumerate(ports):
            options = ["--cluster-enabled", "yes", "--cluster-port", str(bus)]
            options += ["--user", "app", *READ_ONLY]
            stack.enter_context(
                server("Redis", redis_command("redis-server", port) + options, port)
            )
            nodes.append(node := stack.enter_context(redis.Redis(HOST, port)))
            node.execute_command("CLUSTER ADDSLOTS", *range(16384)[number * 5462 :][:5462])
            node.execute_command("CLUSTER MEET", HOST, *ports[0])
        while any(n.execute_command("CLUSTER INFO")["cluster_state"] != "ok" for n in nodes):
            time.sleep(0.1)
        yield f"redis://{HOST}:{ports[0][0]}", nodes


def test_a_redis_cluster_of_three_nodes(cluster):
    url, nodes = cluster
    with (
        redis.RedisCluster.from_url(url) as client,
        closing(Pipeline(Settings.of(redis=url))) as pipeline,
        Reader(url.replace("//", f"//app:{SECRET}@")) as reader,
    ):
        client.set("ripplerec:user:left-over", "{}")
        pipeline.apply(parse_events([*TASTES, *histories(**{"{x}": "ab"})]))
        settle(pipeline)
        assert all(node.dbsize() for node in nodes)
        assert client.exists("ripplerec:user:ann")
        assert reader.recommend("{x}").items[0] == "c"
        assert reader.recommend("cy").source == "pixie"
        app = Settings.of(redis=url, redis_user="app", redis_password=SECRET)
        assert awaited_list(app, "cy") == reader.recommend("cy")
        pipeline.apply(parse_events([event("erase_user", user="ann")]))
        settle(pipeline)
        assert not client.exists("ripplerec:user:ann", "ripplerec:user:left-over")
        client.flushall()
        while reader.status().users != 3 or reader.status().pending:
            pipeline.work()
        assert reader.recommend("bob").source == "adsorption"


def test_the_reader_gives_up_on_a_redis_that_does_not_answer():
    port = free_port()
    with server("Redis", redis_command("redis-server", port), port) as process:
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(UnavailableError, match="Timeout"):
            Reader(f"redis://{HOST}:{port}", timeout=0.1).recommend("ann")
        process.kill()
