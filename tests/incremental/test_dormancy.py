"""Users and items that are not in use are stored in a smaller form, and lose nothing by it."""

import json

import numpy as np
import pytest

from ripplerec.incremental.durable import DurableEngine
from ripplerec.incremental.feed import Pace
from ripplerec.incremental.publishing.buffer import Buffer
from ripplerec.incremental.publishing.json_lists import ListEncoder
from ripplerec.store import Settings
from ripplerec.store.fingerprints import ITEM, USER, fingerprint
from ripplerec.store.kernels.arrays import SCORED_CELL
from ripplerec.store.ranking.push import Neighbourhoods
from ripplerec.store.ranking.ranker import Ranker
from ripplerec.store.records.formats import Profile, scores_in
from ripplerec.store.records.table import PUBLISHED_TYPES, RecordType
from tests.support.dormancy import DAY, EARLY, EVENTS, PACKED, UNPACKED, days_later
from tests.support.events import event, watch
from tests.support.shards import Cluster, ListedMirror

PACKABLE_TYPES = (RecordType.NEIGHBOURS, RecordType.USER_DATA)


class Published:
    """An engine, a mirror of what it has written, and a reader of that."""

    def __init__(self, *batches, pace=Pace.LIVE, **settings):
        self.engine = DurableEngine(Settings.of(clustering="off", **settings))
        self.engine.feed.pace = pace
        self.engine.feed.start()
        self.mirror = ListedMirror()
        self.reader = Ranker(self.mirror, sample_seconds=0)
        self.written = []
        for batch in batches:
            self.apply(batch)

    def apply(self, events):
        self.engine.apply(events)
        self.engine.core.settle()
        for _ in range(100):
            self.drain()
        assert not self.engine.feed.unwritten

    def drain(self):
        records = self.engine.feed.drain()
        self.mirror.write(records)
        self.written += [
            (each, name) for each, names, values in records if values for name in names
        ]

    def value(self, record_type, name):
        return self.mirror.fetch([(record_type, name)])[0]

    def public(self, name, record_type=RecordType.USER_LIST):
        return json.loads(self.value(record_type, name))

    def packable_keys(self, user):
        return sum(bool(self.value(each, fingerprint(USER, user))) for each in PACKABLE_TYPES)

    def assert_nothing_is_lost(self, users):
        ranker = self.engine.ranker
        keys = [fingerprint(USER, user) for user in users]
        stored = Neighbourhoods(self.mirror).of(keys)
        rendered = Neighbourhoods(self.engine.core.renderer).of(keys)
        for user, one, other in zip(users, stored, rendered, strict=True):
            assert self.reader.user_data(user) == ranker.user_data(user)
            assert self.reader.history(user, 200) == ranker.history(user, 200)
            assert (scores_in(one.edges), one.name) == (scores_in(other.edges), other.name)


@pytest.fixture(scope="module")
def dormant():
    return Published(EARLY, days_later(2))


def test_only_those_who_are_not_in_use_have_short_lists(dormant):
    assert len(dormant.public("late0")["items"]) == 50
    assert {len(dormant.public(user)["items"]) for user in PACKED + UNPACKED} == {20}
    sizes = {
        item: len(dormant.public(item, RecordType.ITEM_LIST)["items"]) for item in ("i0", "rare")
    }
    assert sizes == {"i0": 50, "rare": 20}
    assert len(dormant.public("revived", RecordType.ITEM_LIST)["items"]) > 20
    assert not Profile.decode(dormant.value(RecordType.PROFILE, fingerprint(USER, "late0"))).is_cut


def test_a_packed_user_has_two_keys_fewer_and_the_same_data(dormant):
    assert {dormant.packable_keys(user) for user in PACKED} == {0}
    assert {dormant.packable_keys(user) for user in [*UNPACKED, "late0"]} == {2}
    dormant.assert_nothing_is_lost(PACKED + UNPACKED)
    assert len(dormant.reader.user_data("varied")["events"]) > 6
    assert "plain" in dormant.reader.pagerank(users=["plain"]).users


def test_a_short_list_is_the_top_of_the_whole_one_and_goes_on_through_the_graph():
    published = Published(EARLY, days_later(2), ranker="off", trend_share=0)
    whole = published.engine.ranker.recommend("plain", 20)
    assert published.public("plain")["items"] == whole.items
    assert published.public("plain")["scores"] == pytest.approx(whole.scores, rel=0.006)
    for result in (published.reader.recommend("plain", 25), published.reader.similar("rare", 25)):
        assert result.scores[-1] > result.scores[19] / 1000


def test_after_a_week_only_the_public_list_is_cut_further():
    published = Published(EARLY, days_later(2), trend_share=0)
    published.apply(days_later(6))
    assert len(published.public("plain")["items"]) == 20
    published.apply([watch("u0", "i80", 5 * DAY), *days_later(8)])
    assert [len(published.public(user)["items"]) for user in ("plain", "u0")] == [10, 20]
    assert len(published.public("rare", RecordType.ITEM_LIST)["items"]) == 10
    profile = Profile.decode(published.value(RecordType.PROFILE, fingerprint(USER, "plain")))
    assert len(profile.ranked) == 20
    listed = [fingerprint(ITEM, item) for item in published.public("plain")["items"]]
    assert listed == profile.ranked["key"][:10].tolist()


def test_the_write_after_a_view_has_all_of_the_users_records_again():
    published = Published(EARLY, days_later(2))
    published.engine.apply([watch("plain", "i50", 2 * DAY + 100)])
    published.drain()
    assert len(published.public("plain")["items"]) == 50
    assert published.packable_keys("plain") == 2
    published.assert_nothing_is_lost(["plain"])
    published.apply(days_later(4))
    assert published.packable_keys("plain") == 0
    published.assert_nothing_is_lost(["plain"])


def test_a_packed_user_follows_changes_that_do_not_wake_them():
    published = Published(EARLY, days_later(2))
    now = 2 * DAY + 100
    for change in (
        watch("plain", "i50", 5, weight=2),
        event("dislike", user="plain", item="i1", ts=now),
        event("block_item", item="i2", ts=now),
        event("unblock_item", item="i2", ts=now + 1),
        event("remove_item", item="i3", ts=now),
        event("tag", user="plain", item="i4", tag="jazz", ts=now),
        event("link", kind="user", source="varied", target="late0", ts=now),
    ):
        published.apply([change])
        published.assert_nothing_is_lost(["plain", "varied"])
    assert published.packable_keys("plain") == published.packable_keys("varied") == 2
    published.apply([event("erase_user", user="merged", ts=now)])
    assert published.reader.user_data("merged")["events"] == []


def test_a_backfill_writes_no_key_that_it_then_deletes_and_the_audit_expects_none(dormant):
    backfilled = Published(EVENTS, pace=Pace.BULK)
    keys = {fingerprint(USER, user) for user in PACKED}
    assert not [key for each, key in backfilled.written if each in PACKABLE_TYPES and key in keys]
    for published in (backfilled, dormant):
        expected = {each: set() for each in PUBLISHED_TYPES}
        for part in published.engine.feed.expected():
            for record_type, names, _ in part:
                expected[record_type].update(names)
        for record_type in PACKABLE_TYPES:
            assert expected[record_type] == dormant.mirror.names(record_type)


def test_shards_make_the_same_users_and_items_dormant(dormant):
    cluster = Cluster(Settings.of(clustering="off"), 3)
    for batch in (EARLY, days_later(2, users=60)):
        cluster.apply(batch)
        cluster.settle()
    assert len(cluster.mirror.names(RecordType.USER_DATA)) == 60 + len(UNPACKED) + 1
    for user in PACKED + UNPACKED:
        assert cluster.reader.user_data(user) == dormant.reader.user_data(user)
    wanted = [(RecordType.ITEM_LIST, item) for item in ("rare", "revived")]
    rare, revived = (len(json.loads(value)["items"]) for value in cluster.mirror.fetch(wanted))
    assert rare == 20 < revived


@pytest.mark.parametrize("dormant_after", [0, 3 * DAY])
def test_the_setting_says_when_users_become_dormant(dormant_after):
    published = Published(EVENTS, dormant_after=dormant_after)
    assert len(published.public("plain")["items"]) == 50
    published.apply(days_later(4))
    assert published.packable_keys("plain") == (0 if dormant_after else 2)


@pytest.mark.parametrize("digits", [3, 5])
def test_scores_of_any_size_are_written_with_their_digits(dormant, digits):
    names = dormant.engine.core.graph.names
    cells = np.empty(2000, SCORED_CELL)
    cells["id"] = names.find(ITEM, "i0")
    cells["score"] = 10 ** np.linspace(3.99, -19, len(cells))
    (value,) = ListEncoder(names).encode(Buffer.of_one(cells), digits=digits)
    assert json.loads(value)["scores"] == pytest.approx(cells["score"], rel=6 / 10**digits, abs=0)
