import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ripplerec.incremental.durable import DurableEngine
from ripplerec.store import Settings
from ripplerec.store.graph.schema import COVIEWS
from ripplerec.store.kernels.accumulator import MAX_RANK_SORTED, select, sort_descending
from ripplerec.store.kernels.arrays import LONG_QUEUE, NodeSet
from ripplerec.store.kernels.jit import offline_kernel
from ripplerec.store.kernels.memory import LARGE_BYTES, MAPPED_BYTES, give_up, grown, zeros
from tests.support.events import watch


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


@pytest.mark.parametrize("size", [MAPPED_BYTES, LARGE_BYTES])
def test_a_mapped_array_grows_in_place_and_with_zeros(size):
    array = zeros((size,), np.dtype("u1"))
    array[-1] = 7
    larger = grown(array, 3 * size)
    assert np.shares_memory(array, larger)
    assert (larger[size - 1], larger.sum()) == (7, 7)
    assert grown(array[1:], 3 * size)[size - 2] == 7


def test_giving_up_a_slice_frees_nothing_outside_it():
    array = zeros((4 * MAPPED_BYTES,), np.dtype("u1"))
    array[:] = 1
    give_up(array[::2])
    assert array.all()
    give_up(array[1:-1])
    assert (array[0], array[len(array) // 2], array[-1]) == (1, 0, 1)


def test_a_long_queue_frees_its_ring_when_its_last_member_is_taken():
    nodes = NodeSet.empty().with_room(4 * LONG_QUEUE)
    every = np.arange(1, 2 * LONG_QUEUE)
    for _ in range(2):
        nodes.update(every)
        assert np.array_equal(nodes.take(len(every) - 1), every[:-1])
        assert nodes.take().tolist() == [every[-1]]
        assert not nodes.members[LONG_QUEUE]


def pools_of(engine):
    """Return the pools of co-views, labels and wide co-views, each with the cells of its rows."""
    graph = engine.core.graph.for_kernels
    labels = engine.core.adsorption.space.labels
    wide = engine.core.ranker.wide_coviews.rows
    pools = [
        (graph.coviews, graph.rows[:, COVIEWS]),
        (labels.pool, labels.states),
        (wide.pool, wide.states),
    ]
    return [(pool, [pool.slice(span).tolist() for span in spans]) for pool, spans in pools]


def test_compacting_a_pool_keeps_its_slices_and_gives_their_gaps_to_the_next():
    events = [watch(f"u{n % 50}", f"i{n * n % 211}", ts=n + 1) for n in range(4000)]
    tidy, plain = DurableEngine(Settings()), DurableEngine(Settings())
    for start in range(0, len(events), 500):
        for engine in (tidy, plain):
            engine.apply(events[start : start + 500])
        tidy.core.compact()
        assert [rows for _, rows in pools_of(tidy)] == [rows for _, rows in pools_of(plain)]
    for (tidy_pool, _), (plain_pool, _) in zip(pools_of(tidy), pools_of(plain), strict=True):
        assert tidy_pool.used < 0.95 * plain_pool.used


@offline_kernel
def sort_greatest(values, count, k):
    kept = select(values, count, k)
    sort_descending(values, kept)
    return kept


@pytest.mark.parametrize("count", [0, 1, 2, 3, 10, MAX_RANK_SORTED, 1000])
def test_the_greatest_values_are_selected_and_sorted(count):
    for k in (1, 2, 7, MAX_RANK_SORTED + 1, count):
        values = np.zeros(count + MAX_RANK_SORTED, np.int64)
        values[:count] = np.random.default_rng(k).permutation(count)
        kept = sort_greatest(values, count, k)
        assert values[:kept].tolist() == list(reversed(range(count)))[:k]
