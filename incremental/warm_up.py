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
from .sharding.storing import count_absent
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
    run_experiment_kernels()
    _run_worker(clustering="evolving-set", ranker="learned")
    _exchange_sums()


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
    remote = core.ranker.wide_coviews.remote_counts
    accumulator = core.adsorption.space.accumulator
    count_queued(core.graph.for_kernels, coviews, remote, accumulator, coviews.urgent, 0)


def _run_worker(**settings: object) -> None:
    engine = DurableEngine(Settings.of(retention=1, **settings))
    engine.feed.start()
    for batch in (WATCHES, REMOVAL):
        engine.apply(batch)
        engine.core.settle()
        engine.feed.drain()
        engine.core.compact(max_free=0)


def _exchange_sums() -> None:
    """Run the kernels with which shards compute and store what they send each other."""
    settings = Settings.of(retention=1)
    shards = [
        ShardEngine(settings, Ownership(Shard(index, 2), lambda user: 0)) for index in range(2)
    ]
    for ts in (10, 20, 30):  # With each step, the earlier items expire.
        watches = [{"type": "watch", "user": user, "ts": ts} for user in "uvwxyzpqr"]
        shards[0].apply([watch | {"item": f"{ts}{item}"} for watch in watches for item in "abcd"])
        for sender, receiver in [shards, shards[::-1]] * 3:
            sender.core.settle()
            receiver.receive(message for _, message in sender.take_messages(is_idle=True))
    core = shards[0].core
    nothing = np.zeros(0, np.int32)
    count_absent(core.graph.for_kernels, core.adsorption.space, nothing, False, nothing)
