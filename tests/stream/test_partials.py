"""The connection to the topic of partial sums."""

from contextlib import closing

from ripplerec.store.records.shards import Shard
from ripplerec.stream.kafka import exchange
from tests.support.waiting import eventually


def test_a_failure_to_send_clears_when_nothing_is_left_to_send(settings, monkeypatch):
    """A standby that has all that it asked for sends no later message that could clear it."""
    monkeypatch.setattr(exchange, "REQUEST_SECONDS", 1)
    monkeypatch.setattr(exchange, "MAX_BYTES", 10_000)
    with closing(exchange.Partials(settings, Shard(0, 2, 2), "log")) as partials:
        partials.send(1, bytes(20_000))
        assert "cannot send" in eventually(lambda: partials.problem)
        eventually(lambda: not partials.problem, seconds=30)
