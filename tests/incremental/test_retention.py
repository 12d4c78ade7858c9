from hypothesis import given, settings

from ripplerec.incremental import Engine
from ripplerec.store.graph.schema import ITEM
from tests.support.events import deliveries, event, scored, watch
from tests.support.inspect import stored_facts
from tests.support.reference import Facts

WINDOW = 1000


def crowd(ts):
    """Enough users to set the stream's clock."""
    return [watch(f"viewer{n}", "clock", ts=ts) for n in range(12)]


def window(number):
    start = number * WINDOW
    return [
        watch(f"u{number}-{n % 50}", f"i{number}-{n * 7 % 31}", ts=start + 1 + n)
        for n in range(900)
    ]


@settings(max_examples=100)
@given(deliveries())
def test_views_and_taggings_expire_as_if_they_had_never_come(batches):
    engine = Engine(retention=WINDOW)
    for batch in [*batches, crowd(WINDOW + 6.5)]:
        engine.apply(batch)
    engine.settle()
    activity = ("watch", "unwatch", "like", "unlike", "tag", "untag")
    kept = [e for batch in batches for e in batch if e["ts"] > 6 or e["type"] not in activity]
    model = Facts(kept + crowd(WINDOW + 6.5))
    stored = stored_facts(engine._core.graph)
    assert stored == {name: getattr(model, name) for name in stored}


def test_slots_and_keys_are_reused_from_window_to_window(publish, client, namespace):
    first_keys = (f"{namespace}:user:u0-0", f"{namespace}:item:i0-0")
    sizes = []
    for number in range(10):
        for start in range(0, 900, 150):
            graph = publish(window(number)[start : start + 150], retention=WINDOW).engine.core.graph
        keys = len(list(client.scan_iter(f"{namespace}:*", count=10_000)))
        sizes.append((graph.highest_edge_id, len(graph.names), keys))
        if number == 0:
            assert client.exists(*first_keys) == 2
    assert all(late <= 1.1 * early for early, late in zip(sizes[3], sizes[-1], strict=True))
    assert not client.exists(*first_keys)


def test_a_reused_node_inherits_nothing():
    engine = Engine(retention=WINDOW)
    item_nodes = []
    for number in range(6):
        for start in range(0, 900, 50):
            engine.apply(window(number)[start : start + 50])
        engine.settle()
        related = scored(engine.similar(f"i{number}-0", 100))
        assert related
        assert all(item.startswith(f"i{number}-") for item in related)
        item_nodes += [engine._core.graph.names.find(ITEM, f"i{number}-{n}") for n in range(31)]
    assert len(set(item_nodes)) < len(item_nodes), "no item's node has been reused"


def test_a_label_of_an_expired_item_does_not_pass_to_the_item_that_takes_its_node():
    # Among so many items, the loss of one is too small a change to have the others recomputed.
    engine = Engine(retention=WINDOW, clustering="off")
    engine.apply([event("tag", user=f"fan{n}", item="old", tag="jazz", ts=1) for n in range(2)])
    engine.apply([event("item", item=f"stays{n}", tags=["jazz"], ts=1) for n in range(600)])
    engine.settle()
    assert "old" in scored(engine.similar("stays0"))
    old_node = engine._core.graph.names.find(ITEM, "old")
    for ts in range(2, 3 * WINDOW, WINDOW // 10):
        engine.apply(crowd(ts))
        engine.settle()
    new_items = [f"new{n}" for n in range(20)]
    engine.apply([event("item", item=item, title=item, ts=3 * WINDOW) for item in new_items])
    # The tag loses an edge, and so takes its labels afresh from those of its items.
    engine.apply([event("item", item="stays1", tags=[], ts=3 * WINDOW)])
    engine.settle()
    assert old_node in [engine._core.graph.names.find(ITEM, item) for item in new_items]
    related = scored(engine.similar("stays0"))
    assert related
    assert all(item.startswith("stays") for item in related)


def test_an_item_in_the_catalogue_outlasts_its_views():
    engine = Engine(retention=WINDOW)
    engine.apply([event("item", item="a", title="A", ts=1), watch("ann", "a", ts=1)])
    for ts in (2, 3 * WINDOW, 4 * WINDOW, 5 * WINDOW):
        engine.apply(crowd(ts))
        engine.settle()
    assert engine.titles(["a"]) == {"a": "A"}
    assert "a" in engine.recommend("ann").items
