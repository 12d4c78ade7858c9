"""Runs each of a worker's kernels once, so that no compilation interrupts later work."""

import numpy as np

from ..store.graph.schema import VIEW
from ..store.records.shards import Shard
from ..store.settings import Settings
from .core import EngineCore
from .durable import DurableEngine
from .experiments.viewers import run_experiment_kernels
from .learning.requests import Requests
from .sharding.engine import ShardEngine
from .sharding.ownership import Ownership
from .wide_coviews.counting import count_queued

__all__: list[str] = []

WATCHES = [{"type": "watch", "user": user, "item": item} for user in "uvwxyzpqr" for item in "abc"]
REMOVAL: list[dict[str, object]] = [
    {"type": "watch", "user": "u", "item": "a", "keep_largest": True},
    {"type": "impression", "user": "u", "items": ["a"]},
    {"type": "remove_item", "item": "a"},
]


def compile_kernels() -> None:
    """Compile every kernel that a worker may call, or load it if it is in the cache."""
    _run_worker(clustering="dense", ranker="off")
    _exchange_sums()
    run_experiment_kernels()
    _run_worker(clustering="evolving-set", ranker="learned")


def compile_ranker_kernels() -> None:
    """Compile the largest kernels of the learned ranker, on an empty graph.

    `compile_kernels` comes to them last, so a second process that calls this shortens it.
    """
    core = EngineCore(Settings())
    assert core.ranker
    core.update_models()
    requests = Requests.of(0, np.zeros(0, VIEW))
    core.learner.predict(core.ranker, requests, np.random.default_rng(0))
    coviews = core.ranker.wide_coviews.rows
    accumulator = core.adsorption.space.accumulator
    count_queued(core.graph.for_kernels, coviews, accumulator, coviews.urgent, 0)


def _run_worker(**settings: object) -> None:
    engine = DurableEngine(Settings.of(retention=1, **settings))
    engine.feed.start()
    for batch in (WATCHES, REMOVAL):
        engine.apply(batch)
        engine.core.settle()
        engine.feed.drain()
        engine.core.compact(max_free=0)


def _exchange_sums() -> None:
    """Run the kernels with which shards send and store their partial sums."""
    settings = Settings.of(retention=1)
    sender = ShardEngine(settings, Ownership(Shard(0, 2), lambda user: 0))
    receiver = ShardEngine(settings, Ownership(Shard(1, 2), lambda user: 0))
    for ts in (10, 20, 30):  # With each step, the earlier items expire.
        sender.apply([watch | {"item": f"at {ts}", "ts": ts} for watch in WATCHES])
        sender.core.settle()
        receiver.receive(sender.take_messages(is_idle=True))
