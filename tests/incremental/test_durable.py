import gzip
import io
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ripplerec.incremental.durable import DurableEngine
from ripplerec.store import Settings
from ripplerec.store.checkpoint.format import read_values, write_values
from tests.support.events import deliveries, event, watch
from tests.support.faults import mixed_events
from tests.support.inspect import stored_facts
from tests.support.reference import Facts

FIXTURES = Path(__file__).parents[1] / "fixtures"


def reopened(engine, recompute=False):
    file = io.BytesIO()
    write_values(file, engine.save())
    file.seek(0)
    copy = DurableEngine(engine.settings)
    copy.restore(read_values(file), recompute=recompute)
    return copy


def test_a_restored_engine_goes_on_exactly_as_the_original_with_its_pending_work():
    events, original = mixed_events(6000), DurableEngine(Settings())
    original.apply([event("item", item="i0-1", title="A title"), *events[:3000]])
    original.settle()
    original.apply(events[3000:4000])
    copy = reopened(original)
    assert copy.pending == original.pending > 0
    assert copy.topics() == original.topics() != []
    for engine in (original, copy):
        engine.apply(events[4000:])
        engine.settle()
    users = {fields.get("user") for fields in events}
    for user in users:
        assert copy.recommend(user).scores == pytest.approx(
            original.recommend(user).scores, rel=0.02
        )
    assert copy.titles(["i0-1"]) == {"i0-1": "A title"}


@settings(max_examples=150)
@given(deliveries(), st.booleans())
def test_facts_and_tombstones_survive_a_restore_or_a_recompute_after_any_batch(batches, recompute):
    engine = DurableEngine(Settings())
    for batch in batches:
        engine.apply(batch)
        engine = reopened(engine, recompute)
    model, stored = Facts([e for batch in batches for e in batch]), stored_facts(engine._graph)
    assert stored == {name: getattr(model, name) for name in stored}


@pytest.mark.parametrize("recompute", [False, True])
def test_a_checkpoint_of_format_1_opens_whole(recompute):
    engine = DurableEngine(Settings())
    values = read_values(
        io.BytesIO(gzip.decompress((FIXTURES / "format-1.checkpoint.gz").read_bytes()))
    )
    engine.restore(values, recompute=recompute or values["model"] != engine.settings.model())
    events = list(map(json.loads, (FIXTURES / "format-1.events.jsonl").read_text().splitlines()))
    engine.apply([watch("erased", "i0-1", ts=1)])
    engine.settle()
    model, stored = Facts(events), stored_facts(engine._graph)
    assert stored == {name: getattr(model, name) for name in stored}
    assert engine.titles(["i0-1", "hidden"]) == {"i0-1": "Café"}
    assert engine.recommend("u0-1").source == "adsorption"
