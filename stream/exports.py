"""A state's facts as lines of JSON, and how a state that reads them learns what they stand for.

Every line is a valid event, so an export can be sent, replayed and sharded as any other input. Its
field `ripplerec_export` holds a *label*: `ID:NUMBER`, or `ID:NUMBER:NOTE`. A note carries what no
event can, which is the erasures and, on the last line, the lineage. It rides on a link from an item
to itself, which changes nothing.

A state takes on an export's lineage only once it has seen every line, in any order.
"""

import hashlib
import logging
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Annotated

import msgspec
from msgspec.structs import replace

from ..store.events import (
    MAX_MESSAGE_BYTES,
    MAX_WEIGHT,
    MIN_WEIGHT,
    Event,
    Link,
    Watch,
    encode_event,
)
from ..store.lineage import Lineage
from ..store.records.shards import Shard

if TYPE_CHECKING:  # Every command imports this module, and the graph is slow to load.
    from ..store.checkpoint.format import Values

__all__: list[str] = []

log = logging.getLogger(__name__)

CARRIER = "ripplerec-export"
ERASURES_PER_NOTE = 5000
LINES_PER_PAGE = 512
UNFINISHED_EXPORTS = 256
"""How many exports may have lines missing before the oldest is forgotten."""
LABEL = re.compile(r"([0-9a-f]{16}):(\d{1,12}(?:,\d{1,12})*)(?::(.*))?", re.ASCII | re.DOTALL)


class Erasures(msgspec.Struct, tag="erasures"):
    """Some of a state's erasures: their times, by a keyed hash of the user."""

    key: Annotated[bytes, msgspec.Meta(min_length=1, max_length=hashlib.blake2b.MAX_KEY_SIZE)]
    times: list[tuple[bytes, float]]


class Manifest(msgspec.Struct, tag="manifest"):
    """The note on an export's last line."""

    lines: int
    lineage: Lineage
    shard: Shard


_note_decoder: msgspec.json.Decoder[Erasures | Manifest] = msgspec.json.Decoder(Erasures | Manifest)


def export_lines(values: "Values", lineage: Lineage, shard: Shard) -> Iterator[bytes]:
    """The facts in a checkpoint, and then its erasures and its lineage."""
    from ..store.checkpoint.facts import erasures_in, events_in  # The graph is slow to load.

    name, number, latest = secrets.token_hex(8), 0, 0.0
    for event in map(_with_valid_weight, events_in(values)):
        latest = max(latest, event.ts or 0)
        event.ripplerec_export = f"{name}:{number}"
        if len(line := encode_event(event)) < MAX_MESSAGE_BYTES:
            number += 1
            yield line + b"\n"
        else:
            yield from _without_label(event)
    for key, times in erasures_in(values):
        pairs = iter(times.items())
        while some := list(islice(pairs, ERASURES_PER_NOTE)):
            yield _note_line(f"{name}:{number}", Erasures(key, some), latest)
            number += 1
    manifest = Manifest(number + 1, replace(lineage, last={}), shard)
    yield _note_line(f"{name}:{number}", manifest, latest)


def receipts(events: Iterable[Event]) -> list[Event]:
    """Events that change nothing, and tell a shard that these lines of exports have been read."""
    numbers: dict[str, list[str]] = {}
    latest: dict[str, float] = {}
    for event in events:
        if event.ripplerec_export and (label := LABEL.fullmatch(event.ripplerec_export)):
            numbers.setdefault(label[1], []).append(label[2])
            latest[label[1]] = event.ts or 0
    return [_carrier(f"{name}:{','.join(some)}", latest[name]) for name, some in numbers.items()]


class Import(msgspec.Struct):
    """The lines of one export that have been seen, as pages of a bitmap."""

    pages: dict[int, bytearray] = {}
    seen: int = 0
    manifest: Manifest | None = None

    def mark(self, number: int) -> None:
        page_number, place = divmod(number, LINES_PER_PAGE)
        if page_number not in self.pages:
            self.pages[page_number] = bytearray(LINES_PER_PAGE // 8)
        page, bit = self.pages[page_number], 1 << place % 8
        self.seen += not page[place // 8] & bit
        page[place // 8] |= bit


class Imports(msgspec.Struct):
    """The exports that a state has seen a part of."""

    unfinished: dict[str, Import] = {}
    shards: list[Manifest] = []
    """Of whole exports that wait for those of the other shards."""

    @property
    def is_waiting(self) -> bool:
        return bool(self.unfinished or self.shards)

    def read(self, events: Sequence[Event]) -> tuple[list[Erasures], list[Lineage]]:
        """The erasures in some events, and the lineages of the exports that they complete.

        A label that cannot be read is ignored.
        """
        erasures, names = [], set()
        for text in [event.ripplerec_export for event in events if event.ripplerec_export]:
            if not (label := LABEL.fullmatch(text)):
                continue
            names.add(name := label[1])
            if name not in self.unfinished:
                self.unfinished[name] = Import()
            note = _note_in(label[3])
            if isinstance(note, Manifest):
                self.unfinished[name].manifest = note
            elif note:
                erasures.append(note)
            for number in label[2].split(","):
                self.unfinished[name].mark(int(number))
        lineages = [lineage for name in sorted(names) for lineage in self._finish(name)]
        for name in list(self.unfinished)[:-UNFINISHED_EXPORTS]:
            del self.unfinished[name]
        return erasures, lineages

    def _finish(self, name: str) -> list[Lineage]:
        """The lineages that are held now. A shard's state is whole only beside all the others'."""
        seen, manifest = self.unfinished[name].seen, self.unfinished[name].manifest
        if manifest is None or seen < manifest.lines:
            return []
        del self.unfinished[name]
        self.shards = [*(other for other in self.shards if other.shard != manifest.shard), manifest]
        alike = [other for other in self.shards if other.shard.division == manifest.shard.division]
        if len(alike) < manifest.shard.count:
            return []
        self.shards = [other for other in self.shards if other not in alike]
        return [other.lineage for other in alike]


def _with_valid_weight(event: Event) -> Event:
    """A stored weight is a rounded product, and so may lie outside what an event may have."""
    if isinstance(event, Watch | Link) and event.weight is not None:
        event.weight = min(max(event.weight, MIN_WEIGHT), MAX_WEIGHT)
    return event


def _without_label(event: Event) -> Iterator[bytes]:
    """A catalogue entry may be so large that the label does not fit, or that nothing does."""
    event.ripplerec_export = None
    if len(line := encode_event(event)) < MAX_MESSAGE_BYTES:
        yield line + b"\n"
    else:
        log.warning("left out, as no message may be that large: %.100r", line)


def _note_line(label: str, note: Erasures | Manifest, ts: float) -> bytes:
    return encode_event(_carrier(f"{label}:{msgspec.json.encode(note).decode()}", ts)) + b"\n"


def _carrier(label: str, ts: float) -> Event:
    event = Link(kind="item", source=CARRIER, target=CARRIER, ripplerec_export=label)
    event.ts = ts
    return event


def _note_in(text: str | None) -> Erasures | Manifest | None:
    try:
        return _note_decoder.decode(text) if text else None
    except (msgspec.DecodeError, RecursionError):
        return None
