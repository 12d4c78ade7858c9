"""Servers start when a test first asks for them. Each test has its own topic and namespace."""

import gc
import json
import signal
import subprocess
import sys
import uuid
from contextlib import ExitStack
from pathlib import Path

import hypothesis
import pytest
import redis

from ripplerec.incremental.warm_up import compile_kernels
from ripplerec.store import Reader, Settings
from ripplerec.store.compiled.routines import compiled_routines
from ripplerec.store.events import parse_event
from ripplerec.stream.pipeline import Pipeline
from tests.support.data import DATA
from tests.support.events import settle
from tests.support.ports import held_port
from tests.support.servers import KAFKA, REDIS, kafka_server, redis_server

hypothesis.settings.register_profile("seeded", deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("seeded")

FAULTS = Path(__file__).with_name("faults")
ON_ONE_BROKER = FAULTS / "broker"
SHARED_BROKER = pytest.StashKey[str]()


def pytest_configure():
    # A shell's background job ignores Ctrl-C, and one under `nohup` a hang-up. Either would hand
    # that on to the commands under test.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: None)  # A handler is not inherited.


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    """Give all test processes one Apache Kafka broker, since each JVM costs seconds of a core."""
    if KAFKA != "apache":
        return
    config = node.config
    if SHARED_BROKER not in config.stash:
        stack = ExitStack()
        config.add_cleanup(stack.close)
        config.stash[SHARED_BROKER] = stack.enter_context(kafka_server(KAFKA))
    node.workerinput["kafka"] = config.stash[SHARED_BROKER]


def is_long(item):
    return item.get_closest_marker("long") is not None or "data" in item.fixturenames


def is_slow(item):
    """Return whether a test is likely to take seconds, as those that start processes do."""
    starts_processes = bool({"command", "kafka"} & set(item.fixturenames))
    return is_long(item) or starts_processes or item.path.is_relative_to(FAULTS)


def starting_order(item):
    """Return a key that sorts the longest first. Started last, they would leave cores idle."""
    is_among_longest = is_long(item) or "deployment" in item.fixturenames
    return not item.path.is_relative_to(ON_ONE_BROKER), not is_among_longest, not is_slow(item)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):  # It is one of several test processes.
        items.sort(key=starting_order)
    for item in items:
        # A group runs in one process, which makes its shared fixtures once.
        if item.path.is_relative_to(ON_ONE_BROKER):
            item.add_marker(pytest.mark.xdist_group("broker"))
        elif not is_slow(item):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
        if is_long(item) or {"kafka", "redis_url"} & set(item.fixturenames):
            item.add_marker("servers")
        if is_long(item) and KAFKA == "embedded":
            item.add_marker(pytest.mark.skip(reason="takes long: make test-kafka"))


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    compile_kernels()
    compiled_routines()
    gc.freeze()  # Otherwise each full collection would look through all of numba.


@pytest.fixture(autouse=True)
def _no_outside_settings(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in Settings.__struct_fields__:
        monkeypatch.delenv(f"RIPPLEREC_{name.upper()}", raising=False)


@pytest.fixture
def caplog(caplog):
    """Without kafka-python's logs, as its threads from an earlier test may still be retrying."""

    def is_not_of_kafka(record):
        return record.name.partition(".")[0] != "kafka"

    caplog.handler.addFilter(is_not_of_kafka)
    yield caplog
    caplog.handler.removeFilter(is_not_of_kafka)


@pytest.fixture(scope="session")
def kafka(pytestconfig):
    from_controller = getattr(pytestconfig, "workerinput", {})
    with kafka_server(from_controller.get("kafka", KAFKA)) as address:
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
