"""A writer that takes the lease again writes only what Redis may lack, if it can prove that."""

import json
import time
from pathlib import Path

import pytest

from ripplerec.incremental import saved_publishing
from ripplerec.store import Reader
from ripplerec.store.checkpoint.folder import checkpoints_in
from ripplerec.store.errors import UnavailableError
from ripplerec.store.events import parse_events
from ripplerec.store.fingerprints import USER, fingerprint
from ripplerec.store.records.table import Naming, RecordType, WrittenBy
from ripplerec.stream import write_journal
from ripplerec.stream.position import Recovery
from ripplerec.stream.write_journal import WriteJournal
from tests.support import dormancy
from tests.support.events import event, watch
from tests.support.faults import mixed_events
from tests.support.key_writes import records_written
from tests.support.redis_servers import feed, work_until

EVENTS = [
    *mixed_events(400),
    event("item", item="i0-1", title="One", attributes={"age": 12}, ts=401),
    event("impression", user="u0-1", items=["i0-1"], ts=401),
    *(watch(user, item, 402) for user in ("ann", "bob") for item in ("a", "b", user)),
]
LATER = [watch("ann", "c", 403), watch("secret", "a", 403)]


def finish(pipeline):
    pipeline.publisher.hurry()
    work_until(pipeline, lambda: not pipeline.pending)
    return pipeline


def kill(pipeline):
    """It neither saves nor gives its lease up."""
    pipeline.resign = lambda: None
    pipeline.close()


def lists_in(records):
    return {name for record_type, name in records if record_type is RecordType.USER_LIST}


def of_many(records):
    """Leave out the types of which a writer has only one record."""
    return {
        (each, name)
        for each, name in records
        if each.traits.naming is not Naming.SINGLE
        and each.traits.written_by is not WrittenBy.EACH_SHARD
    }


def restore_keys(node, contents):
    node.client.flushall()
    for key, value in contents.items():
        node.client.set(key, value)


@pytest.fixture
def saved(start, node):
    """A pipeline that has published `EVENTS`, and then written a checkpoint."""
    pipeline = start(node.url, state="state")
    feed(pipeline, EVENTS)
    pipeline.checkpoint()
    return pipeline


@pytest.fixture
def restart(start, node):
    """Starts a pipeline on the same folder, lets it finish, and returns what it wrote."""

    def restart(events=(), **options):
        with records_written(node.client) as records:
            restart.pipeline = start(node.url, **{"state": "state", **options})
            restart.pipeline.stand_by()  # Every worker begins so.
            restart.pipeline.take_over()
            restart.pipeline.apply(parse_events(events))
            finish(restart.pipeline)
        return records

    return restart


def assert_few_were_written(records):
    """Each batch also has the lists of up to `BUSY_LISTS` other users refreshed."""
    assert {"ann", "bob", "secret"} <= lists_in(records)
    assert len(lists_in(records)) < 50


def assert_all_were_written(records, node):
    users = {key.decode().rpartition(":")[2] for key in node.client.keys("ripplerec:user:*")}
    assert lists_in(records) == users
    assert len(users) > 100


def test_after_a_clean_stop_only_the_single_records_are_written(saved, restart, node):
    saved.close()
    keys = node.contents().keys()
    for _ in range(2):
        assert not of_many(restart())
        assert node.contents().keys() == keys
        with Reader(node.url) as reader:
            ranker = restart.pipeline.engine.ranker
            assert reader.recommend("u1-1").items == ranker.recommend("u1-1").items
            assert reader.trending(where="age = 12").items == ["i0-1"]
        restart.pipeline.checkpoint()
        restart.pipeline.close()


def test_a_worker_that_follows_a_replay_writes_only_the_single_records(command, restart, node):
    Path("log.jsonl").write_text("\n".join(map(json.dumps, EVENTS)))
    command("replay", "log.jsonl", redis=node.url, state="state")
    assert node.client.exists("ripplerec:user:ann")
    assert not of_many(restart())


def test_after_a_crash_only_what_has_changed_since_the_checkpoint_is_written(saved, restart):
    feed(saved, LATER)
    kill(saved)
    assert_few_were_written(restart(LATER))


def test_what_was_unwritten_at_the_checkpoint_is_written(start, restart, node):
    first = start(node.url, state="state")
    first.may_publish = False
    # These make more topics than one write takes.
    fans = [
        watch(f"fan{n}-{m}", f"{n}{item}", 402) for n in range(20) for m in (1, 2) for item in "abc"
    ]
    first.apply(parse_events(EVENTS + fans))
    first.engine.core.settle()
    first.may_publish = True
    first.publisher.hurry()
    with records_written(node.client) as early:
        first.work()
    first.checkpoint()
    kill(first)
    late = restart()
    assert of_many(late)
    assert of_many(early) - late
    resumed = node.contents().keys()
    node.client.flushall()
    work_until(restart.pipeline, lambda: restart.pipeline.pending)
    finish(restart.pipeline)
    assert resumed == node.contents().keys()


def test_records_of_events_that_the_log_has_lost_do_not_stay(saved, restart, node):
    before = node.contents()
    lost = [
        event("item", item="a", title="secret", attributes={"secret": 1}, ts=403),
        event("remove_item", item="b", ts=403),
        event("impression", user="u0-1", items=["a"], ts=403),
    ]
    feed(saved, LATER + lost)
    kill(saved)
    written = restart(recovery=Recovery(accept_loss=True))
    assert (RecordType.USER_DATA, fingerprint(USER, "u1-1")) not in written
    after = node.contents()
    assert after.keys() == before.keys()
    traces = (b"secret", fingerprint(USER, "secret").to_bytes(8, "little"), b'"c"')
    assert not [key for key, value in after.items() if any(map(value.__contains__, traces))]
    assert all(after[key] == before[key] for key in before if b":shown:" in key)
    assert not restart.pipeline.publisher.problems


@pytest.mark.parametrize("is_back", [False, True])
def test_an_erasure_that_only_the_checkpoint_has_reaches_redis(
    saved, restart, node, monkeypatch, is_back
):
    def refuse(*_):
        raise UnavailableError("down")

    feed(
        saved, [watch("secret", "a", 403), event("impression", user="secret", items=["b"], ts=403)]
    )
    monkeypatch.setattr(saved.publisher._writer.storer, "store", refuse)
    events = [event("erase_user", user="secret", ts=404), watch("secret", "i0-1", 405)]
    saved.apply(parse_events(events[: 1 + is_back]))
    saved.checkpoint()
    kill(saved)
    assert len(lists_in(restart())) < 50
    with Reader(node.url) as reader:
        kept = [each["ts"] for each in reader.user_data("secret")["events"]]
    assert kept == ([405] if is_back else [])
    key = fingerprint(USER, "secret")
    traces = (b"secret", b"%x" % key, key.to_bytes(8, "little"))
    stored = b"".join(name + value for name, value in node.contents().items())
    assert any(trace in stored for trace in traces) == is_back


@pytest.mark.parametrize("was_packed", [False, True])
def test_a_user_who_was_packed_or_woke_after_the_checkpoint_is_stored_as_the_state_says(
    start, restart, node, was_packed
):
    first = start(node.url, state="state")
    feed(first, dormancy.EVENTS if was_packed else dormancy.EARLY)
    first.checkpoint()
    keys = node.client.keys(f"*:{fingerprint(USER, 'plain'):x}")
    assert len(keys) == (2 if was_packed else 4)
    feed(first, [watch("plain", "i9", 2 * dormancy.DAY)] if was_packed else dormancy.days_later(2))
    kill(first)
    restart(recovery=Recovery(accept_loss=True))
    assert sorted(node.client.keys(f"*:{fingerprint(USER, 'plain'):x}")) == sorted(keys)
    with Reader(node.url) as reader:
        assert reader.user_data("plain") == restart.pipeline.engine.ranker.user_data("plain")
    assert not restart.pipeline.publisher.problems


def test_nobody_is_dormant_where_the_release_has_written_until_the_setting_is_given(
    start, restart, node
):
    def list_size():
        return len(json.loads(node.client.get("ripplerec:user:plain"))["items"])

    node.client.set("ripplerec:v1:lease", '{"epoch":1,"line":"group","offsets":{},"ts":0}')
    first = start(node.url, state="state")
    feed(first, dormancy.EVENTS)
    node.client.flushall()
    work_until(first, lambda: first.pending)
    finish(first).checkpoint()
    first.close()
    assert not of_many(restart())
    assert list_size() == 50
    restart.pipeline.close()
    restart(dormant_after=dormancy.DAY)
    assert list_size() == 20


def test_a_restarted_writer_finds_lost_keys_and_strays_before_it_is_done(saved, restart, node):
    saved.close()
    lost = [b"ripplerec:user:ann", *node.client.keys("ripplerec:v1:shelf:*")]
    node.client.delete(*lost)
    node.client.set("ripplerec:user:stray", "{}")
    assert lists_in(restart()) == {"ann"}
    assert node.client.exists(*lost, "ripplerec:user:stray") == len(lost)


def test_a_restarted_writer_knows_which_lists_hold_an_item_and_which_columns_exist(
    saved, restart, node
):
    saved.close()
    restart()
    columns = len(node.client.keys("ripplerec:v1:column:*"))
    blocked = json.loads(node.client.get("ripplerec:trending"))["items"][0]
    feed(restart.pipeline, [event("block_item", item=blocked, ts=403)])
    feed(restart.pipeline, [event("item", item="i0-1", attributes={}, ts=403)])
    lists = node.client.mget(node.client.keys("ripplerec:user:*"))
    assert not any(blocked in json.loads(value)["items"] for value in lists)
    assert len(node.client.keys("ripplerec:v1:column:*")) < columns


def test_a_window_that_opens_while_no_writer_runs_reaches_the_lists(
    saved, restart, node, monkeypatch
):
    def is_listed():
        return "bob" in json.loads(node.client.get("ripplerec:user:ann"))["items"]

    real_time = time.time
    feed(saved, [event("item", item="bob", available_from=real_time() + 1000, ts=403)])
    assert not is_listed()
    saved.checkpoint()
    saved.close()
    monkeypatch.setattr(time, "time", lambda: real_time() + 2000)
    restart()
    assert is_listed()


@pytest.mark.parametrize(
    "cause",
    ["flush", "rollback", "rival", "settings", "code", "recompute", "journal", "older checkpoint"],
)
def test_everything_is_written_when_nothing_can_be_proved(
    saved, start, restart, node, cause, monkeypatch
):
    earlier = node.contents()
    feed(saved, LATER)
    saved.checkpoint()
    saved.close()
    options = {}
    if cause == "flush":
        node.client.flushall()
    elif cause == "rollback":
        restore_keys(node, earlier)
    elif cause == "rival":
        finish(start(node.url, Recovery(from_state="state"))).close()
    elif cause == "settings":
        options = {"list_size": 20}
    elif cause == "code":
        monkeypatch.setattr(saved_publishing, "_code_digest", lambda: b"another")
    elif cause == "recompute":
        options = {"recovery": Recovery(recompute=True)}
    elif cause == "journal":
        Path("state", write_journal.FILE_NAME).write_bytes(b"damaged" * 10)
    else:
        checkpoints_in(Path("state"))[-1].write_bytes(b"damaged")
        options = {"events": LATER}
    assert_all_were_written(restart(**options), node)


@pytest.mark.parametrize("is_rolled_back", [False, True])
def test_in_a_cluster_each_server_must_have_the_last_writes(start, cluster, is_rolled_back):
    first = start(cluster[0].url, state="state")
    feed(first, EVENTS)
    (other, *_) = (each for each in cluster if not each.client.keys("*:lease"))
    earlier = other.contents()
    feed(first, LATER)
    first.checkpoint()
    first.close()
    if is_rolled_back:
        restore_keys(other, earlier)
    with records_written(*(each.client for each in cluster)) as records:
        second = start(cluster[0].url, state="state")
        second.may_publish = False
        second.work()  # It writes its status.
        second.may_publish = True
        finish(second)
    assert len(lists_in(records)) > 100 if is_rolled_back else not of_many(records)


@pytest.mark.parametrize(("waits", "is_rolled_back"), [(True, True), (True, False), (False, False)])
def test_after_an_outage_only_what_was_missed_is_written(
    saved, node, monkeypatch, waits, is_rolled_back
):
    def refuse(*_):
        raise UnavailableError("down")

    earlier = node.contents()
    feed(saved, [watch("cy", "d", 403)])
    saved.publisher.waits = waits
    with monkeypatch.context() as patch:
        patch.setattr(saved.publisher._writer.storer, "store", refuse)
        saved.apply(parse_events(LATER[:1]))
        saved.apply(parse_events(LATER[1:]))
        assert saved.publisher.failure
    if is_rolled_back:
        restore_keys(node, earlier)
    with records_written(node.client) as records:
        finish(saved)
        saved.resign()
    if is_rolled_back:
        assert_all_were_written(records, node)
    else:
        assert_few_were_written(records)


def test_a_checkpoint_is_due_once_all_has_been_written(start, node):
    pipeline = start(node.url, checkpoint_interval=0)
    pipeline.may_publish = False
    pipeline.apply(parse_events(EVENTS))
    pipeline.checkpoint()
    pipeline.checkpoint()
    assert not pipeline.checkpoint_is_due()
    pipeline.may_publish = True
    finish(pipeline)
    assert pipeline.checkpoint_is_due()
    pipeline.begin_checkpoint()
    work_until(pipeline, lambda: pipeline.end_checkpoint() is not None)
    assert Path(pipeline.settings.state, write_journal.FILE_NAME).stat().st_size < 100
    assert not pipeline.checkpoint_is_due()


def test_a_journal_keeps_its_whole_entries_and_proves_nothing_once_it_has_failed(tmp_path):
    journal = WriteJournal(str(tmp_path))
    marks = [journal.add([]) for _ in range(3)]
    path = tmp_path / write_journal.FILE_NAME
    path.write_bytes(path.read_bytes()[:-1])
    journal = WriteJournal(str(tmp_path))
    marks.append(journal.add([]))
    journal = WriteJournal(str(tmp_path))
    assert [journal.reaches(marks[1], mark) for mark in marks] == [False, True, False, True]
    path.unlink()
    last = journal.add([])
    assert not journal.reaches(marks[1], last)
    assert not journal.reaches(marks[1], marks[1])
