"""The speed of the engine and of the graph, with no servers."""

import warnings

import numpy as np

from benchmarks.speed.timing import compare, figure, first_watches, seconds
from ripplerec.incremental.durable import DurableEngine
from ripplerec.incremental.warm_up import compile_kernels
from ripplerec.store import Settings
from ripplerec.store.graph.adjacency import Adjacency
from ripplerec.store.graph.edge_kinds import WATCH
from ripplerec.store.graph.edits import EDIT, SET
from ripplerec.store.graph.schema import ITEM, NODE

BATCH = 500
"""Events are applied this many at a time."""
WARM = 100_000
"""Both recommenders are given this many events before any are timed."""
BATCHES_PER_RUN = 6
"""Each timed run takes this many batches."""


def stream(engine, events):
    """Apply events to a publishing engine in batches, and render what each batch makes due."""
    for start in range(0, len(events), BATCH):
        engine.apply(events[start : start + BATCH])
        engine.feed.drain()


def publishing():
    """Return a new engine with the default settings, whose feed has been started."""
    engine = DurableEngine(Settings())
    engine.feed.start()
    return engine


class Rtrec:
    """The SLIM model of rtrec, another streaming recommender, fitted to some first events."""

    def __init__(self, events):
        from rtrec.models import SLIM

        self._users = {}
        self._items = {}
        penalty = 5 / len({event.user for event in events})
        self._model = SLIM(decay_in_days=7, alpha=penalty, nn_feature_selection=50)
        self._fit(events)

    def stream(self, events):
        """Fit events in batches, and rank for the users of each batch."""
        for start in range(0, len(events), BATCH):
            self._model.recommend_batch(self._fit(events[start : start + BATCH]), top_k=50)

    def _fit(self, events):
        """Fit one batch, and return the numbers of its users."""
        users = self._users
        items = self._items
        rows = [
            (
                users.setdefault(event.user, len(users)),
                items.setdefault(event.item, len(items)),
                event.ts,
                1.0,
            )
            for event in events
        ]
        self._model.fit(rows, update_interaction=True, progress_bar=False)
        return list({row[0] for row in rows})


def recompute(events):
    """Compute the settled state of some events from nothing."""
    engine = DurableEngine(Settings.of(budget=0, ranker="off"))
    engine.apply(events)
    engine.core.settle()


def beside_rtrec(runs):
    """Print the engine's rate over `runs` runs, beside those of rtrec and of a full recompute.

    All start from the same events, and are timed on the same batches after them.
    """
    compile_kernels()
    warnings.simplefilter("ignore")
    size = BATCH * BATCHES_PER_RUN
    for name in ("globo", "movietweetings"):
        events = first_watches(name)
        engine = publishing()
        stream(engine, events[:WARM])
        peer = Rtrec(events[:WARM])
        ours = []
        theirs = []
        afresh = []
        for start in range(WARM, WARM + runs * size, size):
            ours.append(size / seconds(stream, engine, events[start : start + size]))
            theirs.append(size / seconds(peer.stream, events[start : start + size]))
            afresh.append(BATCH / seconds(recompute, events[: start + size]))
        compare(f"{name}, events/s in the engine", ours, "rtrec", theirs)
        compare(f"{name}, events/s in the engine", ours, "a full recompute per batch", afresh)
        overall = [len(events) / seconds(stream, publishing(), events) for _ in range(runs)]
        print(f"{name}, events/s over the first {len(events):,}: {figure(overall)}")


def raw_edges(runs, users=1_100_000, items=1_300_000, edges=12_500_000):
    """Print how fast the graph inserts watches, and how many bytes each takes.

    The watches join nodes that exist, with skewed degrees, and make no co-views.

    Args:
        runs: How many times to build the graph.
        users: The number of users in it.
        items: The number of items.
        edges: The number of watches to insert.
    """
    compile_kernels()
    rng = np.random.default_rng(0)
    edits = np.zeros(edges, EDIT)
    edits["action"] = SET
    edits["kind"] = WATCH
    edits["weight"] = 1
    edits["time"] = np.arange(edges)
    edits["a"] = 1 + users * rng.random(edges) ** 2
    edits["b"] = 1 + users + items * rng.random(edges) ** 3
    nodes = np.zeros(users + items, NODE)
    nodes["erased_at"] = -np.inf
    nodes["kind"][users:] = ITEM

    def insert(store):
        for start in range(0, edges, 100_000):
            store.edit(edits[start : start + 100_000])
            store.discard_views()

    rates = []
    for _ in range(runs):
        store = Adjacency(Settings.of(coview_window=0))
        store.add_nodes(list(range(1, len(nodes) + 1)), nodes)
        rates.append(edges / seconds(insert, store))
    bytes_per_edge = store.edge_bytes / store.watches
    print(f"raw edge inserts/s: {figure(rates)}; {bytes_per_edge:.1f} bytes per edge")
