"""Driving a `RejectionWriter` as a worker does."""

import json
from collections import namedtuple
from contextlib import closing

from ripplerec.stream.kafka.messages import decode
from ripplerec.stream.kafka.rejection_writer import RejectionWriter
from tests.support.topics import produce
from tests.support.waiting import PATIENCE_SECONDS

Record = namedtuple("Record", "topic partition offset timestamp key value")


def logged(settings, messages, partition=0, key=None):
    """Put messages in the events' topic, and return what a worker decodes of them."""
    values = [json.dumps(m).encode() if isinstance(m, dict) else m for m in messages]
    sent = produce(settings, values, partition=partition, key=key)
    records = [
        Record(settings.topic, partition, place.offset, place.timestamp, key, value)
        for place, value in zip(sent, values, strict=True)
    ]
    return decode({(settings.topic, partition): records})


def written(settings, *batches):
    """Give decoded batches to a new writer, and let it finish."""
    with closing(RejectionWriter(settings)) as writer:
        for decoded in batches:
            writer.add(decoded.rejections, decoded.erasures)
        assert writer.flush(PATIENCE_SECONDS)
        assert not writer.problem
