import msgspec
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ripplerec.store.graph.names import Names

NAMES = ["a", "b", "é", "\0", "x" * 31, "x" * 32, "日" * 100, *map(str, range(12))]


def restored(names, model):
    kinds = np.zeros(len(names), np.int8)
    kinds[list(model.values())] = [kind for kind, _ in model]
    copy = Names()
    copy.restore(msgspec.msgpack.decode(msgspec.msgpack.encode(names.encoded())), kinds)
    return copy


@given(st.lists(st.none() | st.tuples(st.integers(0, 2), st.sampled_from(NAMES)), min_size=60))
def test_names_come_go_and_are_restored_as_in_a_dict(steps):
    names, model, most = Names(), {}, 0
    for step in steps:
        if step is None:
            names = restored(names, model)
        elif step in model:
            names.release(np.array([model.pop(step)]))
        else:
            model[step] = names.add(*step)
        most = max(most, len(model))
    assert len(names) == 1 + most
    for kind in range(3):
        nodes = [model.get((kind, name), 0) for name in NAMES]
        assert [names.find(kind, name) for name in NAMES] == nodes
        assert names.find_all(kind, NAMES).tolist() == nodes
    by_node = {node: name for (_, name), node in model.items()}
    expected = [by_node.get(node, "") for node in range(len(names))]
    assert names.of(np.arange(len(names))) == [names[n] for n in range(len(names))] == expected


def test_released_names_leave_nothing_behind():
    names = Names()
    for number in range(5000):
        names.release(np.array([names.add(0, f"erased-{number}")]))
    assert b"erased" not in bytes(names.encoded())
    assert len(names._text) < 200


def test_names_that_are_added_together_get_the_nodes_that_they_would_one_by_one():
    rng = np.random.default_rng(0)
    together, singly, added = Names(), Names(), []
    for step in range(40):
        batch = [f"{'é' * (n % 40)}{step}-{n}" for n in range(rng.integers(600))]
        nodes = together.add_all(1, batch)
        assert nodes == [singly.add(1, name) for name in batch]
        added += batch
        for names in (together, singly):
            names.release(np.array(nodes[: step % 3], np.int32))
        assert together.find_all(1, added).tolist() == singly.find_all(1, added).tolist()
    assert bytes(together.encoded()) == bytes(singly.encoded())
