import math

import numpy as np

from ripplerec.store.fingerprints import KIND_NAMES, fingerprint
from ripplerec.store.records.formats import CELL
from ripplerec.store.records.table import RecordType
from tests.support.events import event, histories, scored, settled, watch
from tests.support.inspect import core_of, stored_facts

WALK = {"preset": "adsorption-d", "sample_size": 1000}


def sampled(engine, source, kind, name):
    (value,) = source.fetch([(RecordType.SAMPLE, fingerprint(KIND_NAMES.index(kind), name))])
    names = core_of(engine).graph.names
    return {
        names[core_of(engine).graph.by_fingerprint()[k]]
        for k in np.frombuffer(value, CELL)["key"][:-1].tolist()
    }


def genres():
    """Four items of each of four genres, which only their tags tell."""
    return [event("item", item=f"{g}{n}", tags=[f"genre {g}"]) for g in "abcd" for n in range(4)]


def test_duplicates_are_folded_into_one_item_with_the_edges_of_both():
    titles = {"a": "The  Same", "b": "the same", "x": "X", "y": "Y", "z": "Z"}
    events = [event("item", item=item, title=title) for item, title in titles.items()]
    events += histories(u="axz", v="byz")
    assert {"a", "b"} <= set(scored(settled(events, **WALK).recommend(None, recent=["z"])))
    engine = settled(events, **WALK, prune_duplicates=True)
    assert len({"a", "b"} & set(scored(engine.recommend(None, recent=["z"])))) == 1
    for twin in "ab":
        assert engine.recommend(None, recent=[twin]).items[0] == "z"
        assert set(scored(engine.recommend(None, recent=[twin]))) == {"x", "y", "z"}
    engine.apply([event("item", item="b", title="Another")])
    assert {"a", "b"} <= set(scored(engine.recommend(None, recent=["z"])))


def test_stored_samples_follow_an_item_that_becomes_a_duplicate(publish, reader):
    titles = {"a": "The Same", "b": "Another"}
    events = [event("item", item=item, title=title) for item, title in titles.items()]
    engine = publish([*events, *histories(u="a", v="b")], **WALK, prune_duplicates=True).engine
    assert sampled(engine, reader._source, "item", "a") == {"u"}
    publish([event("item", item="b", title="the same")])
    kept, folded = sorted("ab", key=lambda item: fingerprint(KIND_NAMES.index("item"), item))
    assert sampled(engine, reader._source, "item", kept) == {"u", "v"}
    assert sampled(engine, reader._source, "item", folded) == {kept}


def test_a_user_of_many_topics_is_dropped_as_the_stream_shows_it(publish, reader):
    events = [*genres(), *histories(focused=["a0", "a1", "a2"], roaming=["a0", "a3"])]
    engine = publish(events, **WALK, prune_entropy=1.5).engine
    assert sampled(engine, reader._source, "item", "a0") == {"focused", "roaming"}
    publish(histories(roaming=["b0", "c0", "d0"]))
    assert sampled(engine, reader._source, "item", "a0") == {"focused"}
    assert sampled(engine, reader._source, "user", "roaming") == set()
    assert sorted(scored(reader.recommend(None, recent=["a0"]))) == ["a1", "a2"]
    assert ("roaming", "a0") in stored_facts(engine.core.graph)["watches"]


def test_a_hub_keeps_the_closest_of_its_edges_and_the_graph_keeps_all():
    events = genres()
    for n in range(100):
        genre = "a" if n % 10 == 0 else "bcd"[n % 3]
        events += [watch(f"{genre}-fan{n}", item) for item in ("a0", f"{genre}1", f"{genre}2")]
    whole, cut = (settled(events, **WALK, prune_delta=delta) for delta in (1, 0.5))
    assert len(sampled(whole, whole._core.renderer, "item", "a0")) == 100
    assert sampled(cut, cut._core.renderer, "item", "a0") == {
        f"a-fan{n}" for n in range(0, 100, 10)
    }
    assert len(sampled(cut, cut._core.renderer, "item", "b1")) == math.ceil(30**0.5)
    assert stored_facts(cut._core.graph) == stored_facts(whole._core.graph)
    assert cut.recommend("a-fan0") == whole.recommend("a-fan0")
