"""The writer of rejected messages, on any broker."""

from contextlib import closing

from msgspec.structs import replace

from ripplerec.stream.embedded import free_port
from ripplerec.stream.kafka import rejected, rejection_backlog
from ripplerec.stream.kafka.messages import Rejection
from ripplerec.stream.kafka.rejection_writer import RejectionWriter
from tests.support.events import event, watch
from tests.support.rejection_writer import logged, written
from tests.support.rejections import bad, listed
from tests.support.waiting import PATIENCE_SECONDS, eventually

ERASE_ANN = event("erase_user", user="ann-x")


def test_an_erasure_hides_what_came_before_it_of_that_user_alone(settings):
    messages = [bad("ann-x"), bad("bob"), b'{"user":"ann-x', watch("bob", "a")]
    written(settings, logged(settings, messages), logged(settings, [b"?"], 1, key=b"ann-x"))
    assert len(listed(settings)) == 4
    written(settings, logged(settings, [ERASE_ANN, bad("ann-x", "later")]))
    assert listed(settings) == [bad("bob"), bad("ann-x", "later")]


def test_an_erased_message_that_is_set_aside_late_does_not_come_back(settings):
    early = logged(settings, [bad("ann-x"), bad("bob")], partition=1)
    written(settings, logged(settings, [ERASE_ANN]))
    written(settings, early)
    assert listed(settings) == [bad("bob")]


def test_an_erasure_in_one_topic_holds_for_all(settings):
    both = replace(settings, topic=f"{settings.topic},{settings.topic}-2")
    second = logged(replace(settings, topic=both.topics[1]), [bad("bob"), bad("ann-x")])
    written(both, second)
    written(both, logged(settings, [ERASE_ANN]))
    assert listed(both) == [bad("bob")]


def test_a_listing_reaches_past_any_number_of_hidden_messages(settings, monkeypatch):
    monkeypatch.setattr(rejected, "EXTRA_RECORDS", 1)
    written(settings, logged(settings, [bad("bob"), *(bad("ann-x", n) for n in range(30))]))
    written(settings, logged(settings, [ERASE_ANN]))
    assert listed(settings, 2) == [bad("bob")]


def test_a_successor_recovers_ranges_of_the_log(settings):
    logged(settings, [bad("before"), bad("ann-x"), bad("bob"), ERASE_ANN, bad("after")])
    with closing(RejectionWriter(settings)) as writer:
        for _ in range(2):
            writer.recover({(settings.topic, 0): (1, 4), ("routed", 0): (0, 9)})
        assert writer.flush(PATIENCE_SECONDS)
    assert listed(settings) == [bad("bob")]


def test_what_does_not_fit_in_memory_is_read_again(settings, monkeypatch):
    monkeypatch.setattr(rejection_backlog, "MAX_BYTES", 3000)
    messages = [bad(f"u{n}") for n in range(40)]
    written(settings, logged(settings, [bad("ann-x"), *messages, ERASE_ANN]))
    assert listed(settings) == messages


def test_a_backlog_is_bounded_and_owes_each_partitions_first_offset(settings):
    backlog = rejection_backlog.RejectionBacklog()
    (record,) = logged(settings, [b"x" * 900_000]).rejections[0][:1]
    backlog.add([Rejection(record._replace(offset=n), "") for n in range(5, 105)], [])
    kept = len(backlog.take().rejections)
    assert 0.9 * rejection_backlog.MAX_BYTES < kept * 900_000 < 1.1 * rejection_backlog.MAX_BYTES
    assert backlog.owed() == {(settings.topic, 0): 5}
    backlog.finish()
    assert backlog.owed() == {(settings.topic, 0): 5 + kept}
    assert backlog.next_ranges() == {(settings.topic, 0): (5 + kept, 105)}


def test_without_a_broker_nothing_raises_and_the_work_stays_owed(settings):
    decoded = logged(settings, [watch("u", "a"), bad("bob")])
    with closing(RejectionWriter(replace(settings, kafka=f"127.0.0.1:{free_port()}"))) as writer:
        writer.add(decoded.rejections, decoded.erasures)
        assert "cannot use Kafka at 127.0.0.1" in eventually(lambda: writer.problem)
        assert not writer.flush(0.1)
        assert writer.owed() == {(settings.topic, 0): 1}
