"""The protocol between shards, with no engines."""

import msgspec

from ripplerec.incremental.sharding.messages import ShardMessage, Sums
from ripplerec.incremental.sharding.peers import Peers


def resync(sender, receiver):
    """Let the receiver find a gap, request everything, and be answered."""
    assert receiver.admit(sender.next_message(None, 0))
    assert receiver.awaited == [0]
    request = receiver.next_message(None, 0)
    sender.admit(request)
    assert sender.take_request(request)
    assert not sender.take_request(request)
    sender.answer_requests()
    answer = sender.next_message(None, 0)
    assert receiver.admit(answer)
    assert receiver.take_answer(answer)
    assert receiver.awaited == []


def test_a_message_keeps_the_order_of_fields_that_other_versions_read():
    sums = Sums(
        items=["i"],
        counts=b"counts",
        tags={0: {"t": 1}},
        summed_items=b"summed",
        users=["u"],
        drifts=b"drifts",
        headers=b"headers",
        cells=b"cells",
        wanted_users=["w"],
    )
    message = ShardMessage(
        sender=0,
        generation=1,
        previous_sequence=2,
        sequence=3,
        resync_requests={1: 4},
        resync_answers={1: 5},
        half_life=6.0,
        sums=sums,
    )
    *numbers, fields = msgspec.msgpack.decode(msgspec.msgpack.encode(message))
    assert numbers == [0, 1, 2, 3, {1: 4}, {1: 5}, 6.0]
    assert fields[:5] == [["i"], b"counts", {0: {"t": 1}}, b"summed", ["u"]]
    assert fields[5:] == [b"drifts", b"headers", b"cells", ["w"]]


def test_a_repeat_is_dropped_and_only_a_gap_makes_a_shard_wait():
    sender = Peers(0, 2)
    receiver = Peers(1, 2)
    resync(sender, receiver)
    message = sender.next_message(Sums(), 0)
    assert receiver.admit(message)
    assert not receiver.admit(message)
    assert receiver.awaited == []
    sender.next_message(Sums(), 0)  # This one is lost.
    resync(sender, receiver)


def test_an_earlier_generation_is_ignored_however_high_its_sequence_numbers():
    replaced = Peers(0, 2)
    receiver = Peers(1, 2)
    successor = Peers(0, 2)
    resync(successor, receiver)
    replaced.sequence = successor.sequence + 1
    assert not receiver.admit(replaced.next_message(Sums(), 0))


def test_a_standby_is_answered_and_does_not_displace_the_worker_of_its_shard():
    sender = Peers(0, 2)
    worker = Peers(1, 2)
    resync(sender, worker)
    standby = Peers(1, 2)
    standby.stand_by()
    resync(sender, standby)
    assert sender.admit(worker.next_message(Sums(), 0))
