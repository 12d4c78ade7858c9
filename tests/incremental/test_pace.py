"""What a feed gives while lists are held back, and afterwards."""

import pytest

from ripplerec.incremental import feed as feed_module
from ripplerec.incremental.durable import DurableEngine
from ripplerec.incremental.feed import Pace
from ripplerec.store.records.table import RecordType
from ripplerec.store.settings import Settings
from tests.support.events import event, watch

USERS = 600


def drain_into(stored, engine):
    """Apply one drain to a dict of records, and return the users whose lists it wrote."""
    users = []
    for record_type, names, values in engine.feed.drain():
        for place, name in enumerate(names):
            if values is None:
                stored.pop((record_type, name), None)
            else:
                stored[record_type, name] = values[place]
        if record_type is RecordType.USER_LIST and values:
            users += names
    return users


def drain_all(stored, engine):
    users = []
    for _ in range(1000):
        if not engine.feed.can_drain:
            return users
        users += drain_into(stored, engine)
    raise AssertionError("the drains do not end")


def watched(pace):
    engine = DurableEngine(Settings())
    engine.feed.start()
    engine.feed.pace = pace
    stored = {}
    for start in range(0, USERS, 200):
        numbers = range(start, start + 200)
        engine.apply([watch(f"u{n}", f"i{n % k}", n + 1) for n in numbers for k in (7, 31)])
        drain_into(stored, engine)
    engine.core.settle()
    drain_all(stored, engine)
    return engine, stored


def test_a_hold_gives_the_catalogue_and_the_trend_and_keeps_lists_pending():
    engine, stored = watched(Pace.HOLD)
    types = {record_type for record_type, _ in stored}
    of_nodes = {record_type for record_type in types if record_type.traits.kinds}
    assert of_nodes == {RecordType.METADATA}
    assert {RecordType.HEAD, RecordType.TRENDING, RecordType.ITEM_PAGE} <= types
    assert engine.feed.unwritten > USERS
    assert engine.feed.drain() == []


@pytest.mark.parametrize("pace", [Pace.LIVE, Pace.BULK])
def test_after_a_hold_each_list_is_written_once_and_no_key_is_missing(pace):
    engine, stored = watched(Pace.HOLD)
    engine.feed.pace = pace
    assert sorted(drain_all(stored, engine)) == sorted(f"u{n}" for n in range(USERS))
    assert stored.keys() == watched(Pace.LIVE)[1].keys()


@pytest.mark.parametrize("pace", [Pace.LIVE, Pace.BULK])
def test_after_a_hold_a_drain_takes_a_new_batch_and_then_the_latest_users(pace, monkeypatch):
    monkeypatch.setattr(feed_module, "BULK_LISTS", 300)
    engine, stored = watched(Pace.HOLD)
    engine.feed.pace = pace
    engine.apply([watch("u0", "i5", 1)])
    first, *others = drain_into(stored, engine)
    assert first == "u0"
    assert 100 < len(others) < 300
    assert others == [f"u{USERS - 1 - n}" for n in range(len(others))]


def test_a_hold_deletes_the_keys_of_an_erased_user_who_has_come_back():
    engine, stored = watched(Pace.LIVE)
    engine.feed.pace = Pace.HOLD
    erasures = [event("erase_user", user=user, ts=USERS + 1) for user in ("u1", "u2")]
    engine.apply([*erasures, watch("u2", "i3", USERS + 2)])
    drain_into(stored, engine)
    assert not {(RecordType.USER_LIST, "u1"), (RecordType.USER_LIST, "u2")} & stored.keys()
    engine.feed.pace = Pace.LIVE
    assert {"u1", "u2"} & set(drain_all(stored, engine)) == {"u2"}
