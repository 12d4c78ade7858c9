"""Which events a state holds, and whether it fits a log."""

import logging
import uuid
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, overload

import msgspec
from msgspec.structs import replace

from ..store.errors import StateError
from ..store.lineage import Cut, LastRecord, Lineage, Offsets, difference
from ..store.records.lease import Progress, inferred_lineage
from ..store.records.shards import Shard
from .exports import Imports
from .kafka.messages import Partition, is_routed_topic

if TYPE_CHECKING:  # Every command imports this module, and the graph is slow to load.
    from ..store.checkpoint.format import Values

__all__ = ["Recovery"]

log = logging.getLogger(__name__)

COMPACTED = "compacted:"
"""What a key of `Lineage.files` starts with if it stands for the old part of a compacted topic."""
EMBEDDED_LOGS = 8
"""How many earlier logs of the embedded broker a lineage keeps."""

Value = TypeVar("Value")


class Recovery(NamedTuple):
    """What an operator allows. Each is the flag of the same name."""

    rebuild: bool = False
    recompute: bool = False
    adopt_log: bool = False
    accept_gap: bool = False
    takeover: bool = False
    accept_loss: bool = False
    from_state: str | None = None


class TopicLog(NamedTuple):
    """A topic as the broker has it now."""

    identity: str
    """Changes when the topic is made again, or is another cluster's."""
    starts: dict[int, int]
    ends: dict[int, int]
    ends_are_exact: bool
    is_compacted: bool = False

    def of_shard(self, shard: Shard) -> "TopicLog":
        starts = {number: at for number, at in self.starts.items() if shard.reads(number)}
        return self._replace(starts=starts, ends={n: self.ends[n] for n in starts})


class Position(msgspec.Struct):
    """Saved in each checkpoint."""

    logs: dict[str, str] = {}
    """The identity of each topic that has been read."""
    offsets: Offsets = {}
    """By the identity of the topic, and then by partition, the next offset to read."""
    files: dict[str, int] = {}
    """By a digest of each input that was replayed, how many of its events are applied."""
    irreplaceable: bool = False
    """The state holds events that the log does not."""
    rejected: int = 0
    shard: Shard = Shard()
    forwarded: int = 0
    """Events that were left to other shards, less those that came from them."""
    routed_to: dict[int, int] = {}
    """By shard, the offset after the last events that were sent on to it."""
    lineage: Lineage = Lineage()
    held_from: Offsets = {}
    """In a compacted topic, what is read before these offsets may have been thinned out."""
    owed: Offsets = {}
    """The first offsets from which setting aside or routing may still have to be done."""
    imports: Imports = msgspec.field(default_factory=Imports)

    @classmethod
    def saved_in(cls, values: "Values") -> "Position":
        """That of a checkpoint. One from a release that kept no lineage has it inferred."""
        position = msgspec.convert(values["position"], cls)
        if "lineage" not in values["position"]:
            messages = values["events"] + position.rejected
            inferred = inferred_lineage(position.offsets, position.shard.count, messages)
            explained = sum(position.files.values()) + position.rejected * bool(position.files)
            position.lineage = replace(
                inferred,
                files=dict(position.files),
                unnamed=max(0, inferred.unnamed - explained),
                inherited=inferred.unnamed,
            )
        return position

    @property
    def routed(self) -> dict[str, str]:
        """The identity of each topic from which a shard has read what others sent on."""
        logs = self.logs if self.shard.count > 1 else {}
        return {topic: identity for topic, identity in logs.items() if is_routed_topic(topic)}

    @overload
    def by_partition(self) -> dict[Partition, int]: ...

    @overload
    def by_partition(self, values: Mapping[str, Mapping[int, Value]]) -> dict[Partition, Value]: ...

    def by_partition(self, values: Any = None) -> Any:
        """Our own offsets, or other values by identity, by the names of the topics that we read."""
        by_identity = self.offsets if values is None else values
        return {
            (topic, partition): value
            for topic, identity in self.logs.items()
            for partition, value in by_identity.get(identity, {}).items()
        }

    def by_identity(self, values: Mapping[Partition, Value]) -> dict[str, dict[int, Value]]:
        """The inverse of `by_partition`."""
        nested: dict[str, dict[int, Value]] = {}
        for (topic, partition), value in values.items():
            nested.setdefault(self.logs[topic], {})[partition] = value
        return nested

    def moved_to(self, offsets: Mapping[Partition, int]) -> Offsets:
        moved = self.by_identity(offsets)
        return {
            identity: self.offsets.get(identity, {}) | moved.get(identity, {})
            for identity in self.offsets | moved
        }

    def progress(self) -> Progress:
        return Progress(self.offsets, self.lineage, self.owed, self.routed)

    def progress_at(
        self, offsets: Mapping[Partition, int], last: Mapping[Partition, LastRecord]
    ) -> Progress:
        """What `progress` will be once all is read from here to `offsets`."""
        lineage, last_records = self.lineage, self.by_identity(last)
        for identity, stops in self.by_identity(offsets).items():
            spans = {n: (self.holds_from(identity, n), stop) for n, stop in stops.items()}
            lineage = lineage.extended(identity, spans, last_records.get(identity, {}))
        return Progress(self.moved_to(offsets), lineage, self.owed, self.routed)

    def holds_from(self, identity: str, partition: int) -> int:
        """The first offset that reading on will add to the lineage."""
        return max(
            offsets.get(identity, {}).get(partition, 0)
            for offsets in (self.offsets, self.held_from)
        )

    def note_compaction(self, stops: Mapping[Partition, int]) -> None:
        """Records are missing between here and these offsets, so that part will not be held."""
        for identity, partitions in self.by_identity(stops).items():
            for number, stop in partitions.items():
                held_from = max(stop, self.holds_from(identity, number))
                self.held_from.setdefault(identity, {})[number] = held_from

    def note_cuts(self, cuts: Iterable[Cut]) -> None:
        """Keep the records that a log has lost as the last ones, so that the next start sees it."""
        for identity, number, last in cuts:
            self.lineage = self.lineage.extended(identity, {}, {number: last})

    def hold_input(self, key: str, events: int) -> None:
        """Add so many events of an input that is in no log to the lineage."""
        self.lineage = self.lineage.merged(Lineage(files={key: events}))

    def attach(
        self, logs: Mapping[str, TopicLog], recovery: Recovery, cuts: Collection[Cut] = ()
    ) -> None:
        """Check that reading can go on from here. State that has read no log adopts any."""
        known = {
            topic
            for topic, identity in self.logs.items()
            if any(self.offsets.get(identity, {}).values())
        }
        if known and known.isdisjoint(logs):
            self._adopt(f"the checkpoint is from the topic {', '.join(sorted(known))}", recovery)
        for topic, found in logs.items():
            if topic in known and self.logs[topic] != found.identity:
                self._adopt(
                    f"the checkpoint is from another log: {topic} is not the topic it read",
                    recovery,
                )
                del self.offsets[self.logs[topic]]
                if not found.ends_are_exact:  # The embedded broker has a new log at every start.
                    self.lineage = self.lineage.without(list(self.lineage.logs)[:-EMBEDDED_LOGS])
            self.logs[topic] = found.identity
            offsets = self.offsets.setdefault(found.identity, {})
            for partition in sorted(offsets):
                self._check_tail(topic, partition, found, recovery, cuts)
                self._check_head(topic, partition, found, recovery)
            if not offsets:
                self._begin(topic, found)
            for partition, start in found.starts.items():
                offsets.setdefault(partition, start)

    def _check_tail(
        self, topic: str, number: int, found: TopicLog, recovery: Recovery, cuts: Collection[Cut]
    ) -> None:
        """The log must still have the last record that was read of a partition."""
        offsets, end = self.offsets[found.identity], found.ends.get(number, 0)
        last = self.lineage.last.get(found.identity, {}).get(number)
        cut = Cut(found.identity, number, last) if last else None
        where = f"the checkpoint is at offset {offsets[number]} of {topic} partition {number}"
        if offsets[number] > end and found.ends_are_exact:
            self._adopt(f"{where}, beyond the log's end at {end}", recovery)
        elif cut and cut in cuts:
            cause = f"the log's tail was cut, for offset {cut.last.offset} holds another message"
            self._adopt(f"{where}, but {cause}", recovery)
        else:
            return
        offsets[number] = found.starts.get(number, 0)
        self.lineage = self.lineage.after([cut] if cut else [])
        for marks in (self.held_from, self.owed):
            marks.get(found.identity, {}).pop(number, None)

    def _check_head(self, topic: str, number: int, found: TopicLog, recovery: Recovery) -> None:
        """The log must still have the next record of a partition, unless an export brought it."""
        offsets, start = self.offsets[found.identity], found.starts.get(number, 0)
        if offsets[number] >= start:
            return
        if any(difference([(offsets[number], start)], self.lineage.spans(found.identity, number))):
            gap = (
                f"the checkpoint is at offset {offsets[number]} of {topic} partition {number}, "
                f"but the log now starts at {start}: events are lost"
            )
            if not recovery.accept_gap:
                raise StateError(f"{gap}: give --accept-gap to go on without them")
            log.warning("%s", gap)
        offsets[number], self.irreplaceable = start, True

    def _begin(self, topic: str, found: TopicLog) -> None:
        """Start on a log of which nothing has been read."""
        expired = Lineage.up_to({found.identity: found.starts})
        if any(self.lineage.missing_spans(expired)):
            log.warning("%s has lost its oldest events, so the graph starts without them", topic)
        if found.is_compacted and found.ends != found.starts:
            # No other state will find the same records there, so they count as a file of ours.
            self.note_compaction({(topic, number): end for number, end in found.ends.items()})
            size = sum(found.ends.values()) - sum(found.starts.values())
            self.hold_input(f"{COMPACTED}{uuid.uuid4().hex}", size)

    def _adopt(self, cause: str, recovery: Recovery) -> None:
        if not recovery.adopt_log:
            raise StateError(
                f"{cause}: give --adopt-log to keep the state and read this log from its start, "
                "or --rebuild to start from this log alone"
            )
        log.warning("%s: keeping the state, and reading this log from its start", cause)
        self.irreplaceable = True
