"""Servers start when a test first asks for them. Each test has its own topic and namespace."""

import json
import signal
import subprocess
import sys
import uuid

import hypothesis
import pytest
import redis

from ripplerec.incremental.warm_up import compile_kernels
from ripplerec.store import Reader, Settings
from ripplerec.store.events import parse_event
from ripplerec.stream.pipeline import Pipeline
from tests.support.data import DATA
from tests.support.events import settle
from tests.support.ports import held_port
from tests.support.servers import KAFKA, REDIS, kafka_server, redis_server

hypothesis.settings.register_profile("seeded", deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_configure():
    # A shell's background job ignores Ctrl-C, and one under `nohup` a hang-up. Either would hand
    # that on to the commands under test.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: None)  # A handler is not inherited.


def pytest_collection_modifyitems(items):
    # Those on public data take longest. Started last, they would leave the other cores idle.
    items.sort(key=lambda item: "data" not in item.fixturenames)
    for item in items:
        is_long = item.get_closest_marker("long") is not None or "data" in item.fixturenames
        if is_long or {"kafka", "redis_url"} & set(item.fixturenames):
            item.add_marker("servers")
        if is_long and KAFKA == "embedded":
            item.add_marker(pytest.mark.skip(reason="takes long: make test-kafka"))


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    compile_kernels()


@pytest.fixture(autouse=True)
def _no_outside_settings(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in Settings.__struct_fields__:
        monkeypatch.delenv(f"RIPPLEREC_{name.upper()}", raising=False)


@pytest.fixture(scope="session")
def kafka():
    with kafka_server(KAFKA) as address:
        yield address


@pytest.fixture(scope="session")
def redis_url():
    with redis_server(REDIS) as url:
        yield url


@pytest.fixture
def port():
    """For a server that starts late in the test, or more than once."""
    with held_port() as held:
        yield held


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the public data sets are not there: set RIPPLEREC_DATA")
    return DATA


@pytest.fixture
def namespace():
    return f"test-{uuid.uuid4().hex[:12]}"


@pytest.fixture
def client(redis_url, namespace):
    """A plain Redis client. The test's keys are deleted afterwards."""
    with redis.Redis.from_url(redis_url) as client:
        yield client
        if keys := list(client.scan_iter(f"{namespace}*", count=10_000)):
            client.delete(*keys)


@pytest.fixture
def stored(client, namespace):
    """What an app's `GET` of a public key gives."""
    return lambda key: json.loads(client.get(f"{namespace}:{key}") or "null")


@pytest.fixture
def reader(redis_url, namespace, client):
    with Reader(redis_url, namespace) as reader:
        yield reader


@pytest.fixture
def publish(redis_url, namespace, client):
    """Applies events, settles and writes to Redis. The first call may give settings."""
    pipelines = []

    def publish(events, **settings):
        if not pipelines:
            pipelines.append(
                Pipeline(Settings.of(redis=redis_url, namespace=namespace, **settings))
            )
        pipelines[0].apply(list(map(parse_event, events)))
        settle(pipelines[0])
        return pipelines[0]

    yield publish
    for pipeline in pipelines:
        pipeline.close()


@pytest.fixture
def settings(kafka, redis_url, namespace, client, tmp_path):
    return Settings.of(
        kafka=kafka,
        topic=namespace,
        redis=redis_url,
        namespace=namespace,
        state=str(tmp_path / "state"),
        monitor="off",
    )


@pytest.fixture
def command():
    """Runs `ripplerec` with some arguments, and checks that it prints no traceback."""

    def run(*arguments, stdin="", status=0, **flags):
        named = [f"--{name.replace('_', '-')}={value}" for name, value in flags.items()]
        line = [sys.executable, "-m", "ripplerec.cli", *map(str, arguments), *named]
        done = subprocess.run(line, input=stdin, capture_output=True, text=True, check=False)
        assert "Traceback" not in done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run
