"""Runs each of a worker's kernels once, so that no compilation interrupts later work."""

from ..store.records.shards import Shard
from ..store.settings import Settings
from .durable import DurableEngine
from .sharding.engine import ShardEngine
from .sharding.ownership import Ownership

__all__: list[str] = []

WATCHES = [{"type": "watch", "user": user, "item": item} for user in "uvwxyzpqr" for item in "abc"]
REMOVAL = [{"type": "watch", "user": "u", "item": "a"}, {"type": "remove_item", "item": "a"}]


def compile_kernels() -> None:
    """Compile every kernel that a worker may call, or load it if it is in the cache."""
    for clustering in ("evolving-set", "dense"):
        engine = DurableEngine(Settings.of(clustering=clustering, retention=1))
        engine.feed.start()
        for batch in (WATCHES, REMOVAL):
            engine.apply(batch)
            engine.core.settle()
            engine.feed.drain()
            engine.core.graph.compact_coviews()
    _exchange_sums()


def _exchange_sums() -> None:
    """Run the kernels with which shards send and store their partial sums."""
    settings = Settings.of(retention=1)
    sender = ShardEngine(settings, Ownership(Shard(0, 2), lambda user: 0))
    receiver = ShardEngine(settings, Ownership(Shard(1, 2), lambda user: 0))
    for ts in (10, 20, 30):  # With each step, the earlier items expire.
        sender.apply([watch | {"item": f"at {ts}", "ts": ts} for watch in WATCHES])
        sender.core.settle()
        receiver.receive(sender.take_messages(is_idle=True))
