"""The engine and the graph, with no servers."""

import warnings

import numpy as np

from benchmarks.speed.timing import compare, figure, first_watches, seconds
from ripplerec.incremental.durable import DurableEngine
from ripplerec.incremental.warm_up import compile_kernels
from ripplerec.store import Settings
from ripplerec.store.graph.adjacency import Adjacency
from ripplerec.store.graph.edits import EDIT, SET
from ripplerec.store.graph.schema import ITEM, NODE, WATCH

BATCH = 500
WARM = 100_000
BATCHES_PER_RUN = 6


def stream(engine, events):
    """Apply batches, and render all the records that each makes due."""
    for start in range(0, len(events), BATCH):
        engine.apply(events[start : start + BATCH])
        engine.drain()


def publishing():
    engine = DurableEngine(Settings())
    engine.start_publishing()
    return engine


class Rtrec:
    def __init__(self, events):
        from rtrec.models import SLIM

        self._users, self._items = {}, {}
        penalty = 5 / len({event.user for event in events})
        self._model = SLIM(decay_in_days=7, alpha=penalty, nn_feature_selection=50)
        self._fit(events)

    def stream(self, events):
        for start in range(0, len(events), BATCH):
            self._model.recommend_batch(self._fit(events[start : start + BATCH]), top_k=50)

    def _fit(self, events):
        users, items = self._users, self._items
        rows = [
            (users.setdefault(e.user, len(users)), items.setdefault(e.item, len(items)), e.ts, 1.0)
            for e in events
        ]
        self._model.fit(rows, update_interaction=True, progress_bar=False)
        return list({row[0] for row in rows})


def recompute(events):
    engine = DurableEngine(Settings.of(budget=0))
    engine.apply(events)
    engine.settle()


def beside_rtrec(runs):
    """Both start from the same events, and are timed on the same batches after them."""
    compile_kernels()
    warnings.simplefilter("ignore")
    for name in ("globo", "movietweetings"):
        events, size = first_watches(name), BATCH * BATCHES_PER_RUN
        stream(engine := publishing(), events[:WARM])
        peer, ours, theirs, afresh = Rtrec(events[:WARM]), [], [], []
        for start in range(WARM, WARM + runs * size, size):
            ours.append(size / seconds(stream, engine, events[start : start + size]))
            theirs.append(size / seconds(peer.stream, events[start : start + size]))
            afresh.append(BATCH / seconds(recompute, events[: start + size]))
        compare(f"{name}, events/s in the engine", ours, "rtrec", theirs)
        compare(f"{name}, events/s in the engine", ours, "a full recompute per batch", afresh)
        whole = [len(events) / seconds(stream, publishing(), events) for _ in range(runs)]
        print(f"{name}, events/s over the first {len(events):,}: {figure(whole)}")


def raw_edges(runs, users=1_100_000, items=1_300_000, edges=12_500_000):
    """Watches between nodes that exist, with skewed degrees and no co-views."""
    compile_kernels()
    rng, edits = np.random.default_rng(0), np.zeros(edges, EDIT)
    edits["action"], edits["kind"], edits["weight"], edits["time"] = SET, WATCH, 1, np.arange(edges)
    edits["a"] = 1 + users * rng.random(edges) ** 2
    edits["b"] = 1 + users + items * rng.random(edges) ** 3
    nodes = np.zeros(users + items, NODE)
    nodes["erased_at"], nodes["kind"][users:] = -np.inf, ITEM

    def insert(store):
        for start in range(0, edges, 100_000):
            store.edit(edits[start : start + 100_000])
            store.arrays.header["views"] = 0

    rates = []
    for _ in range(runs):
        store = Adjacency(Settings.of(coview_window=0))
        store.add_nodes(list(range(1, len(nodes) + 1)), nodes)
        rates.append(edges / seconds(insert, store))
    graph = store.arrays
    table = graph.header["edge_slots"][0] * graph.edges.itemsize
    size = table + graph.lookup.nbytes + graph.listed.used * graph.listed.cells.itemsize
    print(f"raw edge inserts/s: {figure(rates)}; {size / store.watches:.1f} bytes per edge")
