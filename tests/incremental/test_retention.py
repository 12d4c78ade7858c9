from hypothesis import given, settings

from ripplerec.incremental import Engine
from tests.support.events import deliveries, event, watch
from tests.support.inspect import stored_facts
from tests.support.reference import Facts

WINDOW = 1000


def crowd(ts):
    """Enough users to set the stream's clock."""
    return [watch(f"witness{n}", "clock", ts=ts) for n in range(12)]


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
    activity = ("watch", "unwatch", "tag", "untag")
    kept = [e for batch in batches for e in batch if e["ts"] > 6 or e["type"] not in activity]
    model, stored = Facts(kept + crowd(WINDOW + 6.5)), stored_facts(engine._graph)
    assert stored == {name: getattr(model, name) for name in stored}


def test_slots_and_keys_are_reused_from_window_to_window(publish, client, namespace):
    sizes = []
    for number in range(10):
        for start in range(0, 900, 150):
            graph = publish(window(number)[start : start + 150], retention=WINDOW).engine._graph
        keys = len(list(client.scan_iter(f"{namespace}:*", count=10_000)))
        sizes.append((int(graph.arrays.header["edge_slots"][0]), len(graph.names), keys))
    assert all(late <= 1.1 * early for early, late in zip(sizes[3], sizes[-1], strict=True))
    assert not client.exists(f"{namespace}:user:u0-0", f"{namespace}:item:i0-0")


def test_a_reused_node_inherits_nothing():
    engine = Engine(retention=WINDOW)
    for number in range(6):
        for start in range(0, 900, 50):
            engine.apply(window(number)[start : start + 50])
        engine.settle()
        related = engine.similar(f"i{number}-0", 100)
        found = {i for i, score in zip(related.items, related.scores, strict=True) if score}
        assert found
        assert all(item.startswith(f"i{number}-") for item in found)


def test_an_item_in_the_catalogue_outlasts_its_views():
    engine = Engine(retention=WINDOW)
    engine.apply([event("item", item="a", title="A", ts=1), watch("ann", "a", ts=1)])
    for ts in (2, 3 * WINDOW, 4 * WINDOW, 5 * WINDOW):
        engine.apply(crowd(ts))
        engine.settle()
    assert engine.titles(["a"]) == {"a": "A"}
    assert "a" in engine.recommend("ann").items
