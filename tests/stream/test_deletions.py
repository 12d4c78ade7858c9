import time
from contextlib import closing

import pytest

from ripplerec.store.checkpoint.folder import StateFolder
from ripplerec.store.events import parse_event, parse_events
from ripplerec.stream.deletions.erased import ErasedUsers
from ripplerec.stream.deletions.journal import DeletionJournal
from tests.support.events import event, watch


@pytest.fixture
def reopen(tmp_path):
    """The journal as a new start finds it."""
    return lambda **options: DeletionJournal(tmp_path, ErasedUsers(tmp_path / "erased"), **options)


def erasure(user, ts=None):
    return parse_event(event("erase_user", user=user, ts=ts))


def test_only_deletions_are_written_and_they_go_once_they_are_saved(reopen, tmp_path):
    journal = reopen()
    journal.record(parse_events([watch("ann", "a", ts=1)]))
    assert not list(tmp_path.iterdir())
    deletions = [erasure("ann;\n", 2), parse_event(event("remove_item", item="a", ts=3))]
    journal.record([parse_event(watch("bob", "a", ts=1)), *deletions])
    assert reopen().pending() == deletions
    journal.saved()
    assert [path.name for path in tmp_path.iterdir()] == ["erased"]
    assert b"ann" not in (tmp_path / "erased").read_bytes()


def test_what_the_api_wrote_stays_until_the_worker_has_applied_and_saved_it(reopen):
    journal = reopen()
    (sent,) = journal.admit([event("erase_user", user="ann")])
    journal.record([erasure("ann", 5), erasure("bob", 6)])  # an older one does not stand for it
    journal.saved()
    assert reopen().pending() == [sent]
    journal.record([erasure("ann", int(sent.ts * 1000) / 1000)])  # as of its record's time
    assert reopen().pending() == [sent]
    journal.saved()
    assert reopen().pending() == []


def test_a_batch_keeps_its_order_and_its_bad_events_and_no_time_is_in_the_future(reopen):
    journal = reopen()
    watches = [watch("ann", "a")]
    assert journal.admit(watches) == watches
    ahead = watch("ann", "b", ts=time.time() + 300)
    batch = [watch("ann", "a", ts=7), ahead, event("erase_user", user="ann"), 5, watch("ann", "c")]
    old, early, erased, bad, later = journal.admit(batch)
    assert 7 == old.ts < early.ts < erased.ts < later.ts < time.time() + 1
    assert bad == 5


def test_what_an_earlier_run_left_stays_until_it_has_been_applied(reopen):
    reopen().record([erasure("ann", 1)])
    reopen().saved()
    journal = reopen()
    assert journal.pending() == [erasure("ann", 1)]
    assert reopen(replays=False).pending() == []
    assert reopen().pending() == [erasure("ann", 1)]
    journal.saved()
    assert reopen().pending() == []


def test_under_steady_traffic_an_entry_goes_once_no_older_checkpoint_is_kept(
    reopen, tmp_path, monkeypatch
):
    monkeypatch.setattr("ripplerec.stream.deletions.journal.CHECKPOINT_POLL_SECONDS", -1)
    journal = reopen()
    left = []
    with closing(StateFolder(str(tmp_path))) as folder:
        folder.save({}, irreplaceable=False)
        journal.record([erasure("ann", 1)])
        for ts in (2, 3, 4):  # the first of these may have been begun before the erasure
            folder.save({}, irreplaceable=False)
            journal.record([erasure(f"later{ts}", ts)])
            left.append([entry.ts for entry in reopen().pending()])
    assert left == [[1, 2], [1, 2, 3], [2, 3, 4]]


def test_a_write_that_was_cut_short_spoils_no_other(reopen, tmp_path):
    reopen().record([erasure("ann", 1), erasure("bob", 123456)])
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-5])
    reopen().record([erasure("cy", 3)])
    assert reopen().pending() == [erasure("ann", 1), erasure("cy", 3)]
    erased = ErasedUsers(tmp_path / "erased")
    assert list(filter(erased.includes, ["ann", "bob", "cy"])) == ["ann", "cy"]


def test_an_erased_users_events_are_left_out_unless_they_are_dated_later(tmp_path):
    ErasedUsers(tmp_path / "erased").add([erasure("ann", 10), erasure("ann", 4)])
    erased = ErasedUsers(tmp_path / "erased")
    others = [watch("bob", "ann"), event("link", kind="item", source="ann", target="b")]
    hers = [
        watch("ann", "a"),
        watch("ann", "a", ts=10),
        event("tag", user="ann", item="a", tag="x"),
    ]
    hers.append(event("link", kind="user", source="bob", target="ann"))
    later = [watch("ann", "a", ts=11)]
    events = parse_events(others + hers + later)
    assert list(erased.left_out_of(events)) == parse_events(others + later)
    assert list(erased.left_out_of(events, made_up=True)) == parse_events(others)
