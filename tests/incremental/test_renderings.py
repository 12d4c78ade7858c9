"""What holds for every row of the table of record types, and for the general schedules."""

import time
from collections import Counter

import msgspec
import pytest

from ripplerec.incremental.durable import DurableEngine
from ripplerec.incremental.publishing.queues.general import when_nodes_change, when_version_changes
from ripplerec.incremental.publishing.rendering import NodeRendering, single
from ripplerec.incremental.publishing.renderings import RENDERINGS, check_renderings
from ripplerec.store import Settings
from ripplerec.store.fingerprints import ITEM, TAG, USER, fingerprint
from ripplerec.store.records.keys import parse_key
from ripplerec.store.records.table import (
    PUBLISHED_TYPES,
    Naming,
    Records,
    RecordTraits,
    RecordType,
    WrittenBy,
    private_types_of,
)
from tests.support.events import event, watch
from tests.support.faults import mixed_events
from tests.support.shards import Cluster, ListedMirror

EVENTS = [
    *mixed_events(600),
    *(watch("leaver", f"i0-{n}", ts=601) for n in range(3)),
    *(watch(f"u0-{n}", "withdrawn", ts=602) for n in range(3)),
    *(watch(f"fan{n}", item, ts=602) for n in range(3) for item in ("withdrawn", "kept", "too")),
    event("block_item", item="taken down", ts=603),
    event("item", item="withdrawn", title="Withdrawn", attributes={"age": "12"}, ts=603),
    event("tag", user="u0-1", item="i0-1", tag="passing", ts=604),
    event("item", item="upload", title="An upload", tags=["t0"], ts=604),
    *(event("impression", user=f"visitor{n}", items=["upload"], ts=604) for n in range(12)),
]
SETTINGS = Settings.of(scenario={"home": {"variants": {"a": {}, "b": {}}}})
REMOVALS = {
    USER: ("leaver", event("erase_user", user="leaver", ts=605)),
    ITEM: ("withdrawn", event("remove_item", item="withdrawn", ts=605)),
    TAG: ("passing", event("untag", user="u0-1", item="i0-1", tag="passing", ts=605)),
}


def every(record_types):
    return pytest.mark.parametrize("record_type", record_types, ids=lambda each: each.name)


every_type = every(PUBLISHED_TYPES)


class Publishing:
    """An engine, and a mirror of what it has written."""

    def __init__(self, events):
        self.engine = DurableEngine(SETTINGS)
        self.mirror = ListedMirror()
        self.engine.core.learner.scoreboard.is_model_serving = True  # so that it has a record
        self.engine.core.learner.scoreboard.choose = lambda: None
        self.engine.feed.start()
        self.apply(events)

    def apply(self, events):
        self.engine.apply(events)
        self.engine.core.settle()
        self.flush()

    def flush(self):
        while self.engine.feed.unwritten:
            self.mirror.write(self.engine.feed.drain())

    def republish(self):
        self.mirror = ListedMirror()
        self.engine.feed.start()
        self.flush()

    def stored(self, record_type, name):
        return self.mirror.fetch([(record_type, name)])[0]


@pytest.fixture
def published():
    return Publishing(EVENTS)


def name_of(record_type, kind, node_id):
    return node_id if record_type.traits.naming is Naming.ID else fingerprint(kind, node_id)


def comparable(record_type, value):
    if record_type is RecordType.TOPIC_PAGE:
        return sorted(msgspec.msgpack.decode(value))
    if record_type is RecordType.HEAD:  # The written pages have versions of their own.
        return msgspec.msgpack.decode(value) | {"index_versions": 0, "trend_page_versions": 0}
    return value


def test_a_type_without_a_fitting_rendering_is_refused():
    check_renderings(RENDERINGS)
    others = {key: row for key, row in RENDERINGS.items() if key is not RecordType.SAMPLE}
    for renderings in (others, others | {RecordType.SAMPLE: RENDERINGS[RecordType.RANKS]}):
        with pytest.raises(TypeError, match="SAMPLE needs a NodeRendering"):
            check_renderings(renderings)


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        (("top_10", Naming.SINGLE), "must match"),
        (("wide", Naming.SINGLE, (ITEM,)), "named by its node"),
        (("tastes", Naming.HEX, (USER,)), "only their own shard"),
    ],
)
def test_a_row_that_cannot_work_is_refused(row, reason):
    with pytest.raises(ValueError, match=reason):
        RecordTraits(*row)


def test_a_start_writes_each_record_of_a_user_once_though_they_have_changed_lately(published):
    for ts in (605, 606):
        published.apply([watch(f"crowd{n}", f"i0-{ts % 2}", ts=ts) for n in range(1200)])
    published.engine.feed.start()
    written = Counter()
    while published.engine.feed.unwritten:
        for record_type, names, values in published.engine.feed.drain():
            if values and record_type in (RecordType.USER_LIST, RecordType.USER_DATA):
                written.update((record_type, name) for name in names)
    assert len(written) == 2 * len(published.mirror.names(RecordType.USER_LIST))
    assert set(written.values()) == {1}


def test_no_two_types_have_the_same_keys():
    assert len({record_type.traits.pattern for record_type in RecordType}) == len(RecordType)


@every_type
def test_every_type_is_republished_as_the_engine_fetches_it(record_type, published, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1e9)
    monkeypatch.setattr(time, "time_ns", lambda: 10**18)
    names = published.mirror.names(record_type)
    assert names
    published.republish()
    assert published.mirror.names(record_type) == names
    wanted = [(record_type, name) for name in names]
    stored = published.mirror.fetch(wanted)
    fetched = published.engine.core.renderer.fetch(wanted)
    assert [comparable(record_type, value) for value in stored] == [
        comparable(record_type, value) for value in fetched
    ]


@every_type
def test_every_type_is_audited_and_written_again_when_lost(record_type, published):
    names = published.mirror.names(record_type)
    published.mirror.write([Records(record_type, list(names), None)])
    audited = set()
    for expected in published.engine.feed.expected():
        missing = [records for records in expected if records.record_type is record_type]
        audited.update(name for records in missing for name in records.names)
        published.engine.feed.note_lost(missing)
    assert audited == names
    published.flush()
    assert published.mirror.names(record_type) == names


@every([each for each in PUBLISHED_TYPES if each.traits.naming is not Naming.SINGLE])
def test_the_sweep_deletes_only_the_keys_that_the_state_lacks(record_type, published):
    traits = record_type.traits
    stray = name_of(record_type, traits.kinds[0] if traits.kinds else TAG, "stray")
    names = [*published.mirror.names(record_type), stray]
    assert [parse_key(traits.pattern % name) for name in names] == [
        (record_type, name) for name in names
    ]
    assert published.engine.feed.unexplained(record_type, names) == [(record_type, [stray], None)]


@every([each for each in PUBLISHED_TYPES if each.traits.kinds])
def test_a_nodes_record_is_deleted_with_the_node(record_type):
    publishing = Publishing(EVENTS)
    for kind in record_type.traits.kinds:
        node_id, removal = REMOVALS[kind]
        name = name_of(record_type, kind, node_id)
        assert publishing.stored(record_type, name)
        publishing.engine.apply([removal])
        publishing.mirror.write(publishing.engine.feed.drain())
        assert publishing.stored(record_type, name) is None


@pytest.fixture(scope="module")
def writers():
    """For each record, how many of three shards write it when they all publish everything."""
    shards = Cluster(SETTINGS, 3)
    shards.apply(EVENTS)
    shards.settle()
    shards.engines[0].core.learner.scoreboard.is_model_serving = True
    counts = Counter()
    for engine in shards.engines:
        mirror = ListedMirror()
        engine.feed.start()
        while engine.feed.unwritten:
            mirror.write(engine.feed.drain())
        counts.update((each, name) for each in PUBLISHED_TYPES for name in mirror.names(each))
    return counts


@every_type
def test_each_record_is_written_by_exactly_one_shard(record_type, published, writers):
    counts = {name: count for (each, name), count in writers.items() if each is record_type}
    assert set(counts.values()) == {1}
    published.republish()
    if record_type.traits.written_by is WrittenBy.EACH_SHARD:
        assert counts.keys() == {0, 1, 2}
    elif record_type is not RecordType.TOPIC:  # Shards may find other topics than one worker does.
        assert counts.keys() == published.mirror.names(record_type)


def viewer_counts(renderer, items):
    """An item with one viewer has no record."""
    counts = renderer.graph.degrees(items, USER).tolist()
    return [b"%d" % count if count > 1 else b"" for count in counts]


def count_viewers(monkeypatch, outdated=lambda renderer, batch: batch.changes.nodes, **options):
    """Put a sparse record with a general schedule in the place of the items' metadata."""
    rendering = NodeRendering(viewer_counts, when_nodes_change(outdated, **options))
    monkeypatch.setitem(RENDERINGS, RecordType.METADATA, rendering)


def test_a_general_node_schedule_follows_changes_and_deletes_empty_values(monkeypatch):
    count_viewers(monkeypatch)
    key = (RecordType.METADATA, fingerprint(ITEM, "a"))
    publishing = Publishing([watch("u", "a", ts=1), watch("v", "a", ts=1), watch("u", "b", ts=1)])
    assert publishing.mirror.names(RecordType.METADATA) == {key[1]}
    publishing.apply([watch("w", "a", ts=2)])
    assert publishing.stored(*key) == b"3"
    publishing.apply([event("unwatch", user=user, item="a", ts=3) for user in "uv"])
    assert publishing.stored(*key) is None
    expected = [records for piece in publishing.engine.feed.expected() for records in piece]
    assert not any(each.names for each in expected if each.record_type is RecordType.METADATA)


@pytest.mark.parametrize("is_urgent", [True, False])
def test_only_an_urgent_schedule_writes_a_whole_batch_at_once(monkeypatch, is_urgent):
    count_viewers(monkeypatch, is_urgent=is_urgent)
    publishing = Publishing([])
    publishing.engine.apply([watch(f"{user}{n}", f"i{n}") for n in range(300) for user in "uv"])
    publishing.mirror.write(publishing.engine.feed.drain())
    assert (len(publishing.mirror.names(RecordType.METADATA)) == 300) == is_urgent
    publishing.flush()
    assert len(publishing.mirror.names(RecordType.METADATA)) == 300


@pytest.mark.parametrize(("follows_labels", "value"), [(True, b"3"), (False, b"2")])
def test_a_schedule_can_follow_the_labels(monkeypatch, follows_labels, value):
    count_viewers(
        monkeypatch, lambda renderer, batch: batch.changes.nodes[:0], follows_labels=follows_labels
    )
    publishing = Publishing([watch("u", "a"), watch("v", "a")])
    publishing.apply([watch("w", "b"), watch("w", "a")])
    assert publishing.stored(RecordType.METADATA, fingerprint(ITEM, "a")) == value


def test_a_single_record_is_written_only_when_its_version_changes(monkeypatch):
    model = {"weights": b""}
    schedule = when_version_changes(lambda renderer: model["weights"])
    monkeypatch.setitem(RENDERINGS, RecordType.RANKS, single(lambda _: model["weights"], schedule))
    publishing = Publishing([watch("u", "a")])
    assert publishing.stored(RecordType.RANKS, 0) is None
    model["weights"] = b"trained"
    publishing.flush()
    assert publishing.stored(RecordType.RANKS, 0) == b"trained"
    publishing.engine.apply([watch("v", "a")])
    assert RecordType.RANKS not in [
        records.record_type for records in publishing.engine.feed.drain()
    ]


def test_a_user_who_takes_the_node_of_a_waiting_item_gets_none_of_an_items_records():
    engine = DurableEngine(Settings.of(retention=100))
    engine.feed.start()
    engine.apply([watch(f"early{n}", f"expiring{n}", ts=1) for n in range(20)])
    item_nodes = {engine.core.graph.names.find(ITEM, f"expiring{n}") for n in range(20)}
    for ts in range(10, 400, 10):
        engine.apply([watch(f"regular{n}", "staying", ts=ts) for n in range(10)])
        engine.core.settle()
    engine.apply([watch(f"late{n}", "staying", ts=400) for n in range(40)])
    assert item_nodes & {engine.core.graph.names.find(USER, f"late{n}") for n in range(40)}

    users = {fingerprint(USER, f"late{n}") for n in range(40)}
    engine.core.settle()
    written = {
        record_type
        for record_type, names, values in engine.feed.drain()
        if values and users.intersection(names)
    }
    assert written == set(private_types_of(USER))
