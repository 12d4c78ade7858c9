"""The servers that tests and benchmarks run against."""

import os
from contextlib import contextmanager

from ripplerec.stream.embedded import (
    HOST,
    embedded_kafka,
    embedded_redis,
    free_port,
    redis_command,
    server,
)
from tests.support.apache_kafka import ApacheKafka

KAFKA = os.environ.get("RIPPLEREC_TEST_KAFKA") or "embedded"
REDIS = os.environ.get("RIPPLEREC_TEST_REDIS") or "embedded"


@contextmanager
def kafka_server(which):
    """`embedded`, `apache`, or the HOST:PORT of a running broker."""
    if which == "embedded":
        with embedded_kafka() as address:
            yield address
    elif which == "apache":
        with ApacheKafka() as broker:
            yield broker.address
    else:
        yield which


@contextmanager
def redis_server(which, port=0):
    """`embedded`, `redis-server`, or the URL of a running server."""
    if which == "embedded":
        with embedded_redis(port) as url:
            yield url
    elif which == "redis-server":
        port = free_port(port)
        with server("Redis", redis_command(which, port), port):
            yield f"redis://{HOST}:{port}"
    else:
        yield which
