import random

import numpy as np

from ripplerec.incremental.publishing.buffer import Buffer
from ripplerec.incremental.publishing.list_contents import ListContents
from ripplerec.store.kernels.arrays import SCORED_CELL, NodeSet

NODES = 60


def buffer_of(lists):
    cells = np.array([(item, 1) for items in lists for item in items], SCORED_CELL)
    return Buffer(cells, np.cumsum([0, *map(len, lists)]))


def test_a_sweep_finds_exactly_the_lists_that_hold_an_item_however_they_grow_and_shrink():
    rng = random.Random(0)
    contents = ListContents()
    stored = {}
    for _ in range(50):
        nodes = rng.sample(range(1, NODES), 20)
        lists = [rng.sample(range(1, 300), rng.choice([0, 1, 10, 11, 20, 50, 99])) for _ in nodes]
        contents.record(np.array(nodes, np.int32), buffer_of(lists))
        stored |= dict(zip(nodes, lists, strict=True))
        saved = contents.save()
        contents = ListContents()
        contents.restore(saved)
        removed = rng.randrange(1, 300)
        found = NodeSet.empty().with_room(NODES)
        contents.note_removed(np.array([removed]))
        contents.sweep(found)
        assert set(found.take().tolist()) == {node for node in stored if removed in stored[node]}
