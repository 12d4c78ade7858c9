import io
from contextlib import closing
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from ripplerec.incremental.durable import DurableEngine
from ripplerec.store import Settings, StateError
from ripplerec.store.checkpoint.folder import last_checkpoint
from ripplerec.store.checkpoint.format import read_values, write_values
from ripplerec.store.events import decode_event, parse_event, parse_events
from ripplerec.store.lineage import LastRecord, Lineage, Truncation, difference, input_key, union
from ripplerec.store.records.shards import Shard
from ripplerec.stream.exports import Imports, export_lines, receipts
from ripplerec.stream.history import missing_history
from ripplerec.stream.kafka.election import Candidacy
from ripplerec.stream.pipeline import Pipeline
from ripplerec.stream.position import Position, Recovery, TopicLog
from tests.support.events import any_event, event, histories, watch
from tests.support.inspect import stored_facts

FILE = Lineage(files={"digest": 3})
spans = st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), max_size=5)


def offsets_in(some):
    return {offset for first, stop in some for offset in range(first, stop)}


def exported(events, lineage=FILE, shard=Shard()):  # noqa: B008
    engine = DurableEngine(Settings.of())
    engine.apply(events)
    return engine, [decode_event(line) for line in export_lines(saved(engine), lineage, shard)]


def saved(engine):
    file = io.BytesIO()
    write_values(file, engine.save())
    file.seek(0)
    return read_values(file)


def reading(start, end):
    position = Position()
    position.attach({"t": TopicLog("id", {0: start}, {0: end}, True)}, Recovery())
    return position


@given(spans, spans)
def test_spans_behave_as_sets_of_offsets(some, others):
    assert offsets_in(union(some)) == offsets_in(some)
    bounds = [offset for span in union(some) for offset in span]
    assert all(one < other for one, other in pairwise(bounds))
    assert offsets_in(difference(union(some), union(others))) == offsets_in(some) - offsets_in(
        others
    )


def test_only_what_cannot_be_read_from_the_log_is_missing():
    stored = Lineage.up_to({"id": {0: 100}})
    assert not missing_history(reading(0, 100), stored, {})
    assert missing_history(reading(30, 100), stored, {})[0].startswith("30 messages of t")
    assert "another log" in missing_history(reading(0, 100), Lineage.up_to({"old": {0: 5}}), {})[0]
    cut = stored.after([Truncation("id", 0, stored.last["id"][0])])
    assert "tail was cut" in missing_history(reading(0, 100), cut, {})[0]
    assert stored.after([Truncation("id", 0, LastRecord(7, 7))]) == stored


def test_a_skipped_part_of_the_log_or_of_a_file_is_missing():
    position = reading(0, 100)
    position.lineage = Lineage(since=5.0)
    assert "--since" in missing_history(position, Lineage.up_to({"id": {0: 100}}), {})[0]
    whole, window = (
        Lineage(files={input_key("digest", -float("inf"), until): 9}) for until in (float("inf"), 5)
    )
    assert not missing_history(Position(lineage=whole), window, {})
    assert missing_history(Position(lineage=window), whole, {}) == ["9 events of replayed files"]


def test_a_gap_in_the_log_that_an_export_has_filled_needs_no_flag():
    position = reading(0, 100)
    position.lineage = Lineage.up_to({"id": {0: 60}})
    position.attach({"t": TopicLog("id", {0: 60}, {0: 100}, True)}, Recovery())
    assert position.by_partition() == {("t", 0): 60}


@examples(max_examples=40)
@given(st.lists(any_event, min_size=1, max_size=30), st.randoms())
def test_an_export_gives_the_same_facts_and_only_all_of_it_gives_the_lineage(events, rng):
    original, lines = exported(events)
    rng.shuffle(lines)
    copy, imports = DurableEngine(Settings.of()), Imports()
    for part, lineages in [(lines[1:], []), (lines[1:], []), (lines[:1], [FILE])]:
        copy.apply(part)
        erasures, found = imports.read(part)
        assert found == lineages
        for note in erasures:
            copy.core.import_erasures(note.key, dict(note.times))
    for engine in (original, copy):
        engine.apply(events)  # Those of erased users must be refused again.
        engine.core.settle()
    assert stored_facts(copy.core.graph) == stored_facts(original.core.graph)


def test_the_export_of_a_shard_counts_only_beside_the_others_and_receipts_stand_for_lines():
    imports, found = Imports(), []
    for index in (0, 0, 1):
        _, lines = exported(histories(ann="abc"), shard=Shard(index, 2, 12))
        found.append(imports.read([*receipts(lines[:-1]), lines[-1]])[1])
    assert found == [[], [], [FILE, FILE]]


@pytest.mark.parametrize("note", ["", "x", "9" * 99, "0:{", '0:{"type": "erasures", "key": ""}'])
def test_a_label_that_cannot_be_read_is_ignored(note):
    labelled = parse_event(watch("u", "a") | {"ripplerec_export": f"{'0' * 16}:{note}"})
    assert Imports().read([labelled]) == ([], [])


def test_weights_and_entries_at_their_limits_are_exported_as_valid_events():
    entry = event("item", item="a", title="x" * 999_940, ts=1)
    _, lines = exported([watch("u", "a", 1, weight=1e-12, fraction=0.5), entry])
    assert len(lines[0].title) == 999_940
    assert [line.weight for line in lines if hasattr(line, "user")] == [1e-12]


def test_from_state_copies_a_folder_in_use_and_never_silently_replaces_more(redis_url, namespace):
    def opened(state, recovery=Recovery()):  # noqa: B008
        settings = Settings.of(redis=redis_url, namespace=namespace, state=state)
        return closing(Pipeline(settings, recovery))

    def add(pipeline, user):
        pipeline.load()
        pipeline.may_publish = False
        pipeline.apply(parse_events([watch(user, "a")]))
        pipeline.position.hold_input(user, 1)
        pipeline.checkpoint()
        return pipeline.status().users

    copying = Recovery(from_state="source")
    with pytest.raises(StateError, match="cannot read the state folder source"):
        last_checkpoint("source")
    with opened("source") as source:
        with pytest.raises(StateError, match="source has no checkpoint"):
            last_checkpoint("source")
        add(source, "ann")
        for user, users in [("bob", 2), ("cy", 3)]:
            with opened("copy", copying) as copy:
                assert add(copy, user) == users
    with opened("source") as source:
        add(source, "dee")
    with opened("copy", copying) as copy, pytest.raises(StateError, match="2 events of replayed"):
        copy.load()
    with opened("copy", copying._replace(accept_loss=True)) as copy:
        assert add(copy, "eve") == 3


def test_an_election_prefers_the_publisher_then_a_warm_standby_and_last_one_that_lacks_history():
    released_standby, released_worker = b"\x00", b"\x01"
    ranks = [
        Candidacy(lacks_history=True, is_caught_up=True).rank(is_elected=True),
        released_standby,
        Candidacy().rank(is_elected=True),
        Candidacy(is_caught_up=True).rank(is_elected=False),
        released_worker,
        Candidacy(is_caught_up=True).rank(is_elected=True),
        Candidacy(is_publishing=True).rank(is_elected=True),
    ]
    assert ranks == sorted(set(ranks))
