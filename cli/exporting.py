"""The commands `export` and `rejected`, which list what Redis, Kafka and a state folder hold."""

import csv
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Annotated, Any, Literal

import msgspec
from typer import Argument, Option

from ..store import Settings, SettingsError
from ..store.checkpoint.settings import CheckpointSettings
from ..store.fingerprints import ITEM, USER
from ..store.records.table import PUBLIC_LIST_TYPES, Naming, RecordType
from ..store.redis.settings import RedisSettings
from .options import AsJson, open_reader
from .output import out, plain, print_json, say, table, utc_time

__all__: list[str] = []

Exported = Literal["users", "items", "trending", "topics", "events"]
LISTS = {
    "users": PUBLIC_LIST_TYPES[USER],
    "items": PUBLIC_LIST_TYPES[ITEM],
    "trending": RecordType.TRENDING,
}
"""The type of record that `export` writes, for each of its arguments that means lists."""
SHOWN_CHARACTERS = 120
"""The table of rejected messages has this much of each."""
FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")
"""A spreadsheet takes a cell that starts with one of these for a formula. Some are full-width."""


def export(
    settings: Settings,
    what: Annotated[Exported, Argument(help="Whose lists, the topics, or the facts.")] = "users",
    form: Annotated[Literal["jsonl", "csv"], Option("--format")] = "jsonl",
    as_json: AsJson = False,
) -> None:
    """Write the stored lists, the topics, or the facts in --state to standard output."""
    if what == "events":
        if form != "jsonl":
            raise SettingsError("events are exported as JSON Lines only, which `send` takes")
        _export_events(settings)
        return
    rows = _topics(settings) if what == "topics" else _lists(settings, LISTS[what])
    if form == "jsonl" or as_json:
        for row in rows:
            sys.stdout.buffer.write(msgspec.json.encode(row) + b"\n")
        return
    sys.stdout.reconfigure(encoding="utf-8", newline="")  # type: ignore[union-attr]
    writer = csv.writer(sys.stdout, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(_topics_as_csv(rows) if what == "topics" else _lists_as_csv(rows))


def rejected(
    settings: Settings,
    k: Annotated[int, Option("-k", "--k", min=0, help="How many of the last ones.")] = 1000,
    as_json: AsJson = False,
) -> None:
    """List the messages that were set aside, with their reasons."""
    from ..stream.kafka.rejected import list_rejected

    messages = list_rejected(settings, k)
    if as_json:
        print_json(messages)
        return
    rows = table("time (UTC)", "topic", "partition", "offset", "reason", "message")
    for message in messages:
        rows.add_row(
            utc_time(message.ts),
            message.topic,
            str(message.partition),
            str(message.offset),
            plain(message.reason),
            plain(_shortened(str(message.value))),
        )
    out.print(rows if messages else "nothing has been set aside")


def _shortened(text: str) -> str:
    return text if len(text) <= SHOWN_CHARACTERS else f"{text[:SHOWN_CHARACTERS]}…"


def _export_events(settings: CheckpointSettings) -> None:
    """Write the facts in the state folder's last checkpoint as events, one to a line."""
    from ..store.checkpoint.folder import last_checkpoint
    from ..stream.exports import export_lines
    from ..stream.position import Position

    values = last_checkpoint(settings.state)
    position = Position.saved_in(values)
    lineage = position.lineage.without(position.routed.values())
    sys.stdout.buffer.writelines(export_lines(values, lineage, position.shard))
    if position.shard.count > 1:
        say(f"this is one of {position.shard.count} shards: the history needs the export of each")


def _lists(settings: RedisSettings, record_type: RecordType) -> Iterator[dict[str, Any]]:
    """Yield each stored list of one public type once, with its owner under `id`."""
    from ..store.redis.connection import Connection

    with closing(Connection(settings.redis_url, settings.namespace, timeout=10)) as connection:
        pages: Iterable[Sequence[int | str]]
        if record_type.traits.naming is Naming.SINGLE:
            pages = [[""]]
        else:
            pages = (by_type.get(record_type, ()) for by_type in connection.scan())
        exported: set[int | str] = set()  # SCAN may repeat a key
        for page in pages:
            names = [name for name in dict.fromkeys(page) if name not in exported]
            exported.update(names)
            values = connection.fetch([(record_type, name) for name in names])
            for name, value in zip(names, values, strict=True):
                if value:
                    yield {"id": name or record_type.traits.stem, **msgspec.json.decode(value)}


def _topics(settings: Settings) -> Iterator[dict[str, Any]]:
    """Yield the fields of each topic."""
    with open_reader(settings) as reader:
        yield from map(msgspec.to_builtins, reader.topics())


def _lists_as_csv(lists: Iterable[dict[str, Any]]) -> Iterator[list[object]]:
    """Yield a heading, and then a row for each item of each list."""
    yield ["id", "rank", "item", "score"]
    for stored in lists:
        owner = _as_text(stored["id"])
        scored_items = zip(stored["items"], stored["scores"], strict=True)
        for rank, (item, score) in enumerate(scored_items, 1):
            yield [owner, rank, _as_text(item), score]


def _topics_as_csv(topics: Iterable[dict[str, Any]]) -> Iterator[list[object]]:
    """Yield a heading, and then a row for each item of each topic."""
    yield ["topic", "name", "rank", "item"]
    for topic in topics:
        name = _as_text(topic["name"])
        for rank, item in enumerate(topic["items"], 1):
            yield [topic["id"], name, rank, _as_text(item)]


def _as_text(cell: str) -> str:
    """Return a cell with an apostrophe in front, if a spreadsheet might run it as a formula."""
    is_risky = cell.lstrip().startswith(FORMULA_STARTS) or cell.startswith(("\t", "\r", "\n"))
    return f"'{cell}" if is_risky else cell
