"""The protocol between shards, with no engines. Shard 0 sends, and shard 1 receives."""

import itertools
import time
from unittest.mock import Mock

import msgspec

from ripplerec.incremental.sharding import peers
from ripplerec.incremental.sharding.item_ids import ItemIds
from ripplerec.incremental.sharding.messages import EncodedRows, Section, ShardMessage, Sums
from ripplerec.incremental.sharding.peers import Peers


def request_resync(sender, receiver):
    """Let the receiver find a gap, and request everything."""
    assert receiver.admit(sender.next_message(1, None, 0))
    assert receiver.awaited == [0]
    request = receiver.next_message(0, None, 0)
    sender.admit(request)
    assert sender.take_request(request)
    assert not sender.take_request(request)


def answer(sender, receiver, with_results):
    """Return whether the receiver takes the next message for the first answer, and for the last."""
    sender.answer_requests(with_results)
    message = sender.next_message(1, None, 0)
    assert receiver.admit(message)
    return receiver.take_partial_answer(message), receiver.take_full_answer(message)


def resync(sender, receiver):
    request_resync(sender, receiver)
    assert answer(sender, receiver, with_results=True) == (True, True)
    assert receiver.awaited == []


def test_a_message_keeps_the_order_of_fields_that_other_versions_read():
    rows = EncodedRows(Section.TAG_LABELS, headers=b"headers", cells=b"cells", names=["t"])
    ids = ItemIds(fingerprints=b"keys", sizes=b"sizes", text=b"text")
    sums = Sums(items=ids, counts=b"counts", tags={0: {"t": 1}}, rows=[rows], wanted_users=["w"])
    message = ShardMessage(
        shard=0,
        standby=1,
        generation=2,
        previous_sequence=3,
        sequence=4,
        resync_request=5,
        partial_answers={1: 6},
        full_answers={1: 7},
        half_life=8.0,
        trend_weights=[9.0],
        is_catching_up=True,
        sums=sums,
        ended_generation=10,
    )
    *numbers, fields, ended_generation = msgspec.msgpack.decode(msgspec.msgpack.encode(message))
    assert numbers == [0, 1, 2, 3, 4, 5, {1: 6}, {1: 7}, 8.0, [9.0], True]
    assert ended_generation == 10
    assert fields[0] == [b"keys", b"sizes", b"text"]
    assert fields[1:] == [b"counts", {0: {"t": 1}}, [[4, b"headers", b"cells", ["t"]]], ["w"]]


def test_a_repeat_is_dropped_and_only_a_gap_makes_a_shard_wait():
    sender = Peers(0, 2)
    receiver = Peers(1, 2)
    resync(sender, receiver)
    message = sender.next_message(1, Sums(), 0)
    assert receiver.admit(message)
    assert not receiver.admit(message)
    assert receiver.awaited == []
    sender.next_message(1, Sums(), 0)  # This one is lost.
    resync(sender, receiver)


def test_a_message_to_another_shard_leaves_no_gap():
    sender = Peers(0, 3)
    receiver = Peers(1, 3)
    receiver.others.pop(2)
    resync(sender, receiver)
    sender.next_message(2, Sums(), 0)
    assert receiver.admit(sender.next_message(1, Sums(), 0))
    assert receiver.awaited == []


def test_a_shard_that_has_no_results_yet_gives_its_partial_sums_first():
    """Two new workers would otherwise wait for each other."""
    sender = Peers(0, 2)
    receiver = Peers(1, 2)
    request_resync(sender, receiver)
    assert answer(sender, receiver, with_results=False) == (True, False)
    assert (receiver.has_all_partial_sums, receiver.awaited) == (True, [0])
    assert sender.owes_resync
    assert answer(sender, receiver, with_results=True) == (False, True)
    assert (sender.owes_resync, receiver.awaited) == (False, [])


def test_an_earlier_generation_is_ignored_however_high_its_sequence_numbers():
    replaced = Peers(0, 2)
    receiver = Peers(1, 2)
    successor = Peers(0, 2)
    resync(successor, receiver)
    replaced.others[1].sequence = successor.others[1].sequence + 1
    assert not receiver.admit(replaced.next_message(1, Sums(), 0))


def test_two_workers_that_both_speak_for_a_shard_do_not_outbid_each_other(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(peers, "time", Mock(time_ns=time.time_ns, monotonic=clock.__next__))
    replaced = Peers(0, 2)
    receiver = Peers(1, 2)
    successor = Peers(0, 2)
    for _ in range(10):
        assert receiver.admit(successor.next_message(1, Sums(), 0))
        assert not receiver.admit(replaced.next_message(1, Sums(), 0))
        replaced.admit(receiver.next_message(0, None, 0))


def test_a_standby_is_answered_and_does_not_displace_the_worker_of_its_shard():
    sender = Peers(0, 2)
    worker = Peers(1, 2)
    resync(sender, worker)
    standby = Peers(1, 2)
    standby.stand_by()
    resync(sender, standby)
    assert sender.admit(worker.next_message(0, Sums(), 0))
