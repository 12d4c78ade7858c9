import gzip
import io
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ripplerec.incremental.durable import DurableEngine
from ripplerec.store import Settings
from ripplerec.store.checkpoint.facts import erasures_in
from ripplerec.store.checkpoint.format import read_values
from ripplerec.store.records.table import RecordType
from tests.support.clocks import saved
from tests.support.events import deliveries, event, watch
from tests.support.faults import mixed_events
from tests.support.inspect import stored_facts
from tests.support.reference import Facts

FIXTURES = Path(__file__).parents[1] / "fixtures"


def reopened(engine, recompute=False):
    copy = DurableEngine(engine.core.settings)
    copy.restore(saved(engine), recompute=recompute)
    return copy


def test_a_restored_engine_goes_on_exactly_as_the_original_with_its_pending_work():
    events = mixed_events(6000)
    original = DurableEngine(Settings())
    original.apply([event("item", item="i0-1", title="A title"), *events[:3000]])
    original.core.settle()
    original.apply(events[3000:4000])
    copy = reopened(original)
    assert copy.core.pending == original.core.pending > 0
    assert copy.ranker.topics() == original.ranker.topics() != []
    for engine in (original, copy):
        engine.apply(events[4000:])
        engine.core.settle()
    users = {fields.get("user") for fields in events}
    for user in users:
        assert copy.ranker.recommend(user).scores == pytest.approx(
            original.ranker.recommend(user).scores, rel=0.02
        )
    assert copy.ranker.titles(["i0-1"]) == {"i0-1": "A title"}


@pytest.mark.long
@settings(max_examples=150)
@given(deliveries(), st.booleans())
def test_facts_and_tombstones_survive_a_restore_or_a_recompute_after_any_batch(batches, recompute):
    engine = DurableEngine(Settings())
    for batch in batches:
        engine.apply(batch)
        engine = reopened(engine, recompute)
    model, stored = Facts([e for batch in batches for e in batch]), stored_facts(engine.core.graph)
    assert stored == {name: getattr(model, name) for name in stored}


@pytest.mark.parametrize("recompute", [False, True])
def test_a_checkpoint_of_format_1_opens_whole(recompute):
    engine = DurableEngine(Settings())
    values = read_values(
        io.BytesIO(gzip.decompress((FIXTURES / "format-1.checkpoint.gz").read_bytes()))
    )
    engine.restore(values, recompute=recompute or values["model"] != engine.core.settings.model())
    events = list(map(json.loads, (FIXTURES / "format-1.events.jsonl").read_text().splitlines()))
    engine.apply([watch("erased", "i0-1", ts=1)])
    engine.core.settle()
    model = Facts(events)
    stored = stored_facts(engine.core.graph)
    assert stored == {name: getattr(model, name) for name in stored}
    assert engine.ranker.titles(["i0-1", "hidden"]) == {"i0-1": "Café"}
    assert engine.ranker.recommend("u0-1").source == "adsorption"


def pass_erasures(source, target):
    for key, times in erasures_in(saved(source)):
        target.core.import_erasures(key, times)


def eraser_of(*users, ts):
    engine = DurableEngine(Settings())
    engine.apply([event("erase_user", user=user, ts=ts) for user in users])
    return engine


def test_imported_erasures_remove_what_is_older_and_reach_the_outbox():
    engine = DurableEngine(Settings())
    engine.apply([watch(user, "a", ts=1) for user in ("ann", "bob", "cat")])
    engine.apply([watch("bob", "b", ts=9)])
    engine.feed.start()
    while engine.feed.unwritten:
        engine.feed.drain()
    pass_erasures(eraser_of("ann", "bob", ts=5), engine)
    assert set(stored_facts(engine.core.graph)["watches"]) == {("bob", "b"), ("cat", "a")}
    lists = [
        records for records in engine.feed.drain() if records.record_type is RecordType.USER_LIST
    ]
    deleted = [records for records in lists if records.values is None]
    assert [name for records in deleted for name in records.names] == ["ann"]


@pytest.mark.parametrize("recompute", [False, True])
def test_imported_erasures_last_through_checkpoints_and_further_exports(recompute):
    second = eraser_of("bob", ts=5)
    pass_erasures(eraser_of("ann", ts=5), second)
    second = reopened(second, recompute)
    third = DurableEngine(Settings())
    pass_erasures(second, third)
    for engine in (second, third):
        engine.apply([watch(user, "old", ts=5) for user in ("ann", "bob", "cat")])
        engine.apply([watch("ann", "new", ts=6)])
        assert set(stored_facts(engine.core.graph)["watches"]) == {("cat", "old"), ("ann", "new")}


def test_importing_erasures_again_or_ones_own_changes_nothing():
    engine = eraser_of("bob", ts=5)
    other = eraser_of("ann", ts=5)
    pass_erasures(other, engine)
    engine.apply([watch("ann", "a"), watch("bob", "a")])
    before = erasures_in(saved(engine))
    pass_erasures(other, engine)
    pass_erasures(engine, engine)
    assert erasures_in(saved(engine)) == before
    assert len(before) == 2
    assert set(stored_facts(engine.core.graph)["watches"]) == {("ann", "a"), ("bob", "a")}
