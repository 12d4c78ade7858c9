"""Turns Kafka's records into events in time order, none of which is later than its arrival."""

import gzip
import logging
import math
import re
import time
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol, Self

from ...store.errors import InvalidEventCode, InvalidEventError, UnavailableError
from ...store.events import EraseUser, Event, Impression, Watch, decode_any_size, decode_event
from ...store.lineage import LastRecord
from ...store.normalisation import MAX_SECONDS_AHEAD

__all__: list[str] = []

log = logging.getLogger(__name__)

RECORD_RESOLUTION = 0.001
"""Kafka rounds a record's time down to a multiple of this many seconds."""
EARLIEST_ARRIVAL = 365 * 86_400
"""A record's time before this, in 1970, is from a producer that gave 0, or seconds for
milliseconds."""
TIE_BREAK = 1e-6
"""Events that are corrected to the same time are kept this many seconds apart."""
GZIP_MAGIC = b"\x1f\x8b"


class Record(Protocol):
    """The fields that we use of a consumed record, from either client. `timestamp` is in ms."""

    topic: str
    partition: int
    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None


Partition = tuple[str, int]
"""A partition is named by its topic and its number."""
Fetched = Mapping[Partition, Sequence[Record]]
"""A fetch has at least one record for each of its partitions, in the order of their offsets."""


class Fetch(NamedTuple):
    """The records of one fetch, and how far it has read."""

    records: Fetched
    reached: dict[Partition, int]
    """These are the offsets that have moved. They also pass aborted records and markers of
    transactions."""
    ends: Mapping[Partition, int] = {}
    """Where the broker has said so, this has the offset up to which a partition can be read."""

    def without(self, topics: Collection[str]) -> "Fetch":
        """Return this fetch as if it had read nothing of some topics."""
        if not topics:
            return self
        return Fetch(
            {part: records for part, records in self.records.items() if part[0] not in topics},
            {part: offset for part, offset in self.reached.items() if part[0] not in topics},
            {part: offset for part, offset in self.ends.items() if part[0] not in topics},
        )


class InputMapper(Protocol):
    """What turns the messages of an input's topic into events."""

    @property
    def name(self) -> str:
        """The input's name."""

    def events_in(self, value: bytes | None, key: bytes | None) -> list[Event]:
        """Return a message's events, or raise `InvalidEventError` or `UnavailableError`."""


class HeldMessageError(UnavailableError):
    """A record cannot be decoded until its input's schema registry can be used again."""

    def __init__(self, text: str, record: Record) -> None:
        super().__init__(text)
        self.record = record


class RejectionReason(str):
    """The text of an `InvalidEventError`, which keeps its `code` but none of its stack frames."""

    code: InvalidEventCode
    user: str | None = None
    """The user whom a rule found in the message, by which an erasure finds it too."""

    @classmethod
    def of(cls, error: InvalidEventError) -> Self:
        """Return the reason that an error gives."""
        reason = cls(error)
        reason.code = error.code
        reason.user = getattr(error, "user", None)
        return reason


class Rejection(NamedTuple):
    """A record that holds no valid event, and the reason why."""

    record: Record
    reason: RejectionReason


class Erasure(NamedTuple):
    """An event that erases a user, and the record that held it."""

    record: Record
    event: EraseUser


class Decoded(NamedTuple):
    """What the records of one or more fetches hold."""

    events: list[Event]
    """These are the valid events of the events' topics, in the order in which to apply them."""
    rejections: list[Rejection]
    offsets: dict[Partition, int]
    """For each partition that was read, this has the offset at which to go on."""
    routed: list[Event]
    """These are the events that other shards have sent on to this one."""
    oldest: float
    """This is the earliest Unix time at which Kafka got a partition's first record, or infinity."""
    erasures: list[Erasure]
    """These are those of `events` that erase a user, with their records."""
    last: dict[Partition, LastRecord]
    """Each partition's last record is noted, so that a log whose tail is cut can be recognised."""
    compacted: dict[Partition, int]
    """Where compaction has removed some of what was asked for, this has the offset after it."""
    outcomes: Counter[tuple[str, str]]
    """By an input's name and by "applied", "skipped" or "rejected", this counts its messages."""
    newest: dict[Partition, float]
    """For each partition that had an event that `tells_time`, this has the latest."""

    @classmethod
    def empty(cls) -> "Decoded":
        """Return what no records hold."""
        return cls([], [], {}, [], math.inf, [], {}, {}, Counter(), {})

    @property
    def size(self) -> int:
        """The number of events, routed events and rejections together."""
        return len(self.events) + len(self.rejections) + len(self.routed)

    def extend(self, later: "Decoded") -> None:
        """Append what a later fetch held."""
        self.events.extend(later.events)
        self.rejections.extend(later.rejections)
        self.offsets.update(later.offsets)
        self.routed.extend(later.routed)
        self.erasures.extend(later.erasures)
        self.last.update(later.last)
        self.compacted.update(later.compacted)
        self.outcomes.update(later.outcomes)
        self.newest.update(later.newest)


def is_routed_topic(topic: str) -> bool:
    """Return whether this is the name of a topic that holds events on their way between shards."""
    return re.search(r"\.[0-9a-f]{8}\.routed$", topic) is not None


def tells_time(event: Event) -> bool:
    """Return whether an event's time shows how far its partition has come.

    A catalogue that is sent with old history is often dated at its sending, as are erasures.
    """
    return not event.traits.is_broadcast


def checksum_of(record: Record) -> int:
    """Return a checksum of a record's value and time, to tell it from another at its offset."""
    return zlib.crc32(record.value or b"", (record.timestamp or 0) & 0xFFFF_FFFF)


def decode_impression(message: bytes | None) -> Event:
    """Return the event in a message of the topic of impressions, or raise `InvalidEventError`."""
    event = decode_event(message)
    if type(event) is not Impression:
        raise InvalidEventError(
            f"only impressions belong in this topic, which expires: send `"
            f"{event.__struct_config__.tag}` events to the topic of events",
            field="type",
            code="unknown_type",
        )
    return event


def decode(
    fetched: Fetched,
    routed_topics: Collection[str] = (),
    mappers: Mapping[str, InputMapper] = {},
    impression_topic: str = "",
) -> Decoded:
    """Decode a fetch, interleaving its partitions by time and keeping the order within each.

    An event whose `ts` is missing, or later than the arrival of its record, is given that arrival.

    Args:
        fetched: The records of each partition.
        routed_topics: The topics whose records hold events that other shards have sent on.
        mappers: The mapper of each input, by its topic.
        impression_topic: The topic in which any event but an impression is rejected.

    Raises:
        HeldMessageError: A record's schema cannot be had now.
    """
    outcomes: Counter[tuple[str, str]] = Counter()
    events: list[Event] = []
    sort_times: list[float] = []
    rejections: list[Rejection] = []
    routed: list[Event] = []
    erasures: list[Erasure] = []
    newest: dict[Partition, float] = {}
    now = time.time()
    for (topic, number), records in fetched.items():
        if topic in routed_topics:
            routed += _routed_events(records, now)
            continue
        latest = -math.inf
        previous = -math.inf
        arrivals = Arrivals(records, now)
        if topic in mappers:
            valid = _mapped_events(records, mappers[topic], rejections, outcomes)
        else:
            event_in = decode_impression if topic == impression_topic else decode_event
            valid = _own_events(records, event_in, rejections)
        for record, event in valid:
            ts = event.ts
            if ts is None or ts > now or ts * 1000 >= (record.timestamp or 0) + 1:
                ts = arrivals.time_of(record, ts, previous)
                event.ts = ts
            if ts is not None:
                previous = ts
                if ts > latest and (type(event) is Watch or tells_time(event)):
                    latest = ts
            if type(event) is EraseUser:
                erasures.append(Erasure(record, event))
            events.append(event)
            sort_times.append(latest)
        if latest > -math.inf:
            newest[topic, number] = latest
    order = sorted(range(len(events)), key=sort_times.__getitem__)
    last_records = {partition: records[-1] for partition, records in fetched.items()}
    first_times_ms = [records[0].timestamp or 0 for records in fetched.values()]
    return Decoded(
        events=[events[index] for index in order],
        rejections=rejections,
        offsets={partition: record.offset + 1 for partition, record in last_records.items()},
        routed=routed,
        oldest=min((time_ms / 1000 for time_ms in first_times_ms if time_ms > 0), default=math.inf),
        erasures=erasures,
        last={
            partition: LastRecord(record.offset, checksum_of(record))
            for partition, record in last_records.items()
        },
        compacted={},
        outcomes=outcomes,
        newest=newest,
    )


def _own_events(
    records: Sequence[Record],
    event_in: Callable[[bytes | None], Event],
    rejections: list[Rejection],
) -> Iterator[tuple[Record, Event]]:
    """Yield each record with its event in our own form, and add the others to `rejections`."""
    for record in records:
        try:
            yield record, event_in(record.value)
        except InvalidEventError as error:
            rejections.append(Rejection(record, RejectionReason.of(error)))


def _mapped_events(
    records: Sequence[Record],
    mapper: InputMapper,
    rejections: list[Rejection],
    outcomes: Counter[tuple[str, str]],
) -> Iterator[tuple[Record, Event]]:
    """Do as `_own_events` does for the records of an input, and count what becomes of them."""
    skipped = 0
    earlier_rejections = len(rejections)
    for record in records:
        try:
            events = mapper.events_in(record.value, record.key)
        except InvalidEventError as error:
            rejections.append(Rejection(record, RejectionReason.of(error)))
            continue
        except UnavailableError as error:
            cause = f"the input {mapper.name} waits, and loses nothing: {error}"
            raise HeldMessageError(cause, record) from None
        if not events:
            skipped += 1
        for event in events:
            yield record, event
    rejected = len(rejections) - earlier_rejections
    outcomes[mapper.name, "applied"] += len(records) - skipped - rejected
    outcomes[mapper.name, "skipped"] += skipped
    outcomes[mapper.name, "rejected"] += rejected


class Arrivals:
    """Works out when the records of one fetch of one partition arrived.

    That is the earlier of a record's own time and our clock. A record whose time is ahead of our
    clock also arrived before the next one whose time is not.
    """

    def __init__(self, records: Sequence[Record], now: float) -> None:
        self._records = records
        self._now = now
        self._bounds: dict[int, float] | None = None
        self._corrected_to = -math.inf
        """This is the arrival of the last record whose `ts` was too late."""

    def time_of(self, record: Record, ts: float | None, previous: float) -> float | None:
        """Return the time of an event whose `ts` is missing, or may be too late.

        Events that are corrected to one arrival keep their order, by a microsecond each.

        Args:
            record: The record that held the event.
            ts: The time that the event gives, if any.
            previous: The time of the event before it in the partition.
        """
        record_time = _record_time(record)
        if record_time is not None and record_time < EARLIEST_ARRIVAL and ts is not None:
            record_time = None
        if record_time is None and (ts is None or ts <= self._now):
            return ts
        if record_time is not None and record_time <= self._now:
            arrival = record_time
        else:
            arrival = self._latest_arrival(record)
        if ts is not None and ts < min(arrival + RECORD_RESOLUTION, self._now):
            return ts
        is_tied = arrival == self._corrected_to
        if ts is not None or arrival != record_time:
            self._corrected_to = arrival
            is_tied |= previous < arrival + RECORD_RESOLUTION
        return max(arrival, previous + TIE_BREAK) if is_tied else arrival

    def _latest_arrival(self, record: Record) -> float:
        """Return the latest time at which a record can have arrived, given those that follow it."""
        if self._bounds is None:
            self._bounds = {}
            bound = self._now
            for other in reversed(self._records):
                self._bounds[other.offset] = bound
                record_time = _record_time(other)
                if (
                    record_time is not None
                    and self._now - MAX_SECONDS_AHEAD < record_time <= self._now
                ):
                    bound = record_time - RECORD_RESOLUTION
        return self._bounds[record.offset]


def _record_time(record: Record) -> float | None:
    return None if record.timestamp is None or record.timestamp < 0 else record.timestamp / 1000


def _routed_events(records: Sequence[Record], now: float) -> Iterator[Event]:
    """Yield the events that other shards have sent on, and skip a record that holds none.

    A shard has checked these, and their normal form may be larger than a message.
    """
    for record in records:
        try:
            value = record.value or b""
            if value.startswith(GZIP_MAGIC):
                value = gzip.decompress(value)
            events = list(map(decode_any_size, value.split(b"\n")))
        except (InvalidEventError, OSError, EOFError, zlib.error) as error:
            where = f"{record.topic} partition {record.partition} offset {record.offset}"
            log.warning("skipped %s, which no shard can have written: %r", where, str(error))
            continue
        # A shard of an earlier release sent events on with the times that their clients gave.
        sent_at = min(now, _record_time(record) or now) + RECORD_RESOLUTION
        for number, event in enumerate(events):
            if event.ts is not None and event.ts > sent_at + 1:
                event.ts = sent_at + number * TIE_BREAK
        yield from events
