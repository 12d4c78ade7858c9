from contextlib import ExitStack, closing
from itertools import count

import pytest

from ripplerec.store import Settings
from ripplerec.stream.pipeline import Pipeline
from ripplerec.stream.position import Recovery
from tests.support import redis_servers


@pytest.fixture
def node():
    """A server of the test's own."""
    with redis_servers.node() as running:
        yield running


@pytest.fixture(scope="session")
def _cluster():
    with redis_servers.cluster() as nodes:
        yield nodes


@pytest.fixture
def cluster(_cluster):
    """Three empty primaries."""
    yield _cluster
    for each in _cluster:
        each.make_room()
        each.client.flushall()


@pytest.fixture
def start():
    """Starts pipelines of one group on some Redis, each by default with a new state folder."""
    numbers = count()
    with ExitStack() as stack:

        def start(url, recovery=Recovery(), writer_group="group", **overrides):  # noqa: B008
            settings = Settings.of(**{"redis": url, "state": f"state{next(numbers)}", **overrides})
            pipeline = stack.enter_context(closing(Pipeline(settings, recovery, writer_group)))
            pipeline.load()
            return pipeline

        yield start
