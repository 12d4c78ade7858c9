import random

import numpy as np

from ripplerec.incremental.sharding.item_ids import ItemFinder, item_ids
from ripplerec.store import Settings
from ripplerec.store.fingerprints import ITEM
from ripplerec.store.graph.graph import Graph

NAMES = [*(f"item-{number}" for number in range(3000)), "é" * 200, "映画", " "]


def test_items_get_the_nodes_that_their_ids_have_however_the_cache_is_filled():
    rng = random.Random(0)
    sender = Graph(Settings())
    receiver = Graph(Settings())
    receiver.nodes_of(ITEM, NAMES[::-3])
    finder = ItemFinder(receiver)
    for size in (0, 1, 10, 2000, 5, len(NAMES), 2000):
        names = rng.sample(NAMES, size)
        nodes = finder.nodes_of(item_ids(sender, sender.nodes_of(ITEM, names)))
        assert nodes.tolist() == [receiver.names.find(ITEM, name) for name in names]
        assert nodes.all()


def test_few_ids_are_decoded_a_second_time(monkeypatch):
    graph = Graph(Settings())
    ids = item_ids(graph, graph.nodes_of(ITEM, NAMES))
    finder = ItemFinder(graph)
    nodes = finder.nodes_of(ids)
    decoded = []
    look_up = graph.nodes_of
    monkeypatch.setattr(
        graph, "nodes_of", lambda kind, names: decoded.extend(names) or look_up(kind, names)
    )
    assert np.array_equal(finder.nodes_of(ids), nodes)
    assert len(decoded) < 0.05 * len(NAMES)
