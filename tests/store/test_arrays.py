import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ripplerec.store.graph.arrays import NodeSet
from ripplerec.store.graph.memory import LARGE_BYTES, grown, zeros


@given(st.lists(st.lists(st.integers(0, 20)) | st.integers(0, 8)))
def test_a_node_set_is_a_queue_without_repeats(steps):
    nodes, model = NodeSet.empty(), {}
    for step in steps:
        if isinstance(step, list):
            nodes = nodes.with_room(max(step, default=0) + 1)
            nodes.update(np.array(step))
            model |= dict.fromkeys(step)
        else:
            assert nodes.take(step).tolist() == list(model)[:step]
            model = dict.fromkeys(list(model)[step:])
        assert nodes.size == len(model)


def test_a_large_array_grows_in_place_and_with_zeros():
    array = zeros((LARGE_BYTES,), np.dtype("u1"))
    array[-1] = 7
    larger = grown(array, 3 * LARGE_BYTES)
    assert np.shares_memory(array, larger)
    assert (larger[LARGE_BYTES - 1], larger.sum()) == (7, 7)
