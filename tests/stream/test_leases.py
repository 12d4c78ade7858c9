"""The stored form of a lease, and when a writer may take one, with no Redis."""

import json
import time

import pytest

from ripplerec.store.records.lease import Lease, Progress
from ripplerec.store.records.shards import Shard
from ripplerec.stream.succession import LEASE_SECONDS, SETTLING_SECONDS, Succession


def at(offset):
    return {"log": {0: offset}}


def lease_of(writer_group, offset, age=0.0):
    return Lease(1, writer_group, at(offset), time.time() - age)


def may_take(succession, lease, offset, now=0.0, is_ready=True, is_busy=False):
    return succession.consider(lease, now, at(offset), is_ready=is_ready, is_busy=is_busy).may_take


def new_succession(takeover=False):
    return Succession("namespace", "ours", Shard(), takeover)


def test_a_lease_keeps_the_names_that_other_versions_read():
    lease = Lease(1, "group", {}, 0, (2, 12)).at(Progress(at(5), owed=at(3)), 7.0)
    fields = json.loads(lease.encoded())
    assert " ".join(fields) == "epoch line offsets ts division lineage owed routed"
    assert (fields["line"], fields["division"], fields["ts"]) == ("group", [2, 12], 7)
    assert (fields["offsets"], fields["owed"]) == ({"log": {"0": 5}}, {"log": {"0": 3}})
    assert Lease.decoded(lease.encoded()) == lease


def test_a_lease_of_our_own_group_is_taken_once_we_are_ready_and_have_caught_up():
    succession = new_succession()
    lease = lease_of("ours", 5)
    assert not may_take(succession, lease, 4)
    assert not may_take(succession, lease, 5, is_ready=False)
    assert may_take(succession, lease, 5, is_busy=True)
    succession.restart()
    assert not may_take(succession, lease_of("ours", 6), 5)


@pytest.mark.parametrize(
    ("age", "takeover", "expected"),
    [(0, False, False), (0, True, True), (LEASE_SECONDS + 1, False, True)],
)
def test_another_groups_lease_is_taken_only_when_dead_or_with_takeover(age, takeover, expected):
    assert may_take(new_succession(takeover), lease_of("theirs", 5, age), 5) is expected


def test_a_writer_is_a_rival_from_when_its_lease_changes_until_it_is_dead():
    succession = new_succession()
    may_take(succession, lease_of("theirs", 5), 9)
    assert not succession.has_rival
    renewed = lease_of("theirs", 6)
    may_take(succession, renewed, 9)
    assert succession.has_rival
    assert may_take(succession, renewed, 9, now=LEASE_SECONDS + 1)
    assert not succession.has_rival


def test_a_takeover_need_only_reach_where_the_live_writer_was_and_settles_for_a_limited_time():
    succession = new_succession(takeover=True)
    assert not may_take(succession, lease_of("theirs", 5), 4)
    assert not may_take(succession, lease_of("theirs", 8), 5, is_busy=True)
    later = SETTLING_SECONDS + 1
    assert may_take(succession, lease_of("theirs", 9), 5, now=later, is_busy=True)
