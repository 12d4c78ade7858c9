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
    """It only loads them, if an earlier process has compiled them."""
    for clustering in ("evolving-set", "dense"):
        engine = DurableEngine(Settings.of(clustering=clustering, retention=1))
        engine.start_publishing()
        for batch in (WATCHES, REMOVAL):
            engine.apply(batch)
            engine.settle()
            engine.drain()
            engine.compact()
    _exchange()


def _exchange() -> None:
    settings = Settings.of(retention=1)
    sender, receiver = (ShardEngine(settings, Ownership(Shard(i, 2), lambda _: 0)) for i in (0, 1))
    for ts in (10, 20, 30):  # the earlier items expire
        sender.apply([watch | {"item": f"at {ts}", "ts": ts} for watch in WATCHES])
        sender.settle()
        receiver.hear(sender.tell(is_idle=True))
