"""Commands that list what Redis, Kafka and a state folder hold."""

import csv
import sys
from collections.abc import Iterator
from contextlib import closing
from typing import Annotated, Any, Literal

import msgspec
from typer import Argument, Option

from ..store import Settings, SettingsError
from ..store.records.table import RecordType
from .options import AsJson, open_reader
from .output import out, plain, print_json, say, table

__all__: list[str] = []

Exported = Literal["users", "items", "trending", "topics", "events"]
LISTS = {
    "users": RecordType.USER_LIST,
    "items": RecordType.ITEM_LIST,
    "trending": RecordType.TRENDING,
}
FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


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
    if what == "topics":
        writer.writerow(["topic", "name", "rank", "item"])
        for row in rows:
            name = _as_text(row["name"])
            writer.writerows(
                [row["id"], name, n, _as_text(i)] for n, i in enumerate(row["items"], 1)
            )
    else:
        writer.writerow(["id", "rank", "item", "score"])
        for row in rows:
            ranked = enumerate(zip(row["items"], row["scores"], strict=True), 1)
            writer.writerows([_as_text(row["id"]), n, _as_text(i), s] for n, (i, s) in ranked)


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
    rows = table("topic", "partition", "offset", "reason", "message")
    for m in messages:
        rows.add_row(
            m.topic, str(m.partition), str(m.offset), plain(m.reason), plain(f"{m.value!s:.120}")
        )
    out.print(rows if messages else "nothing has been set aside")


def _export_events(settings: Settings) -> None:
    from ..store.checkpoint.folder import last_checkpoint
    from ..stream.exports import export_lines
    from ..stream.position import Position

    values = last_checkpoint(settings.state)
    position = Position.saved_in(values)
    lineage = position.lineage.without(position.routed.values())
    sys.stdout.buffer.writelines(export_lines(values, lineage, position.shard))
    if position.shard.count > 1:
        say(f"this is one of {position.shard.count} shards: the history needs the export of each")


def _lists(settings: Settings, part: RecordType) -> Iterator[dict[str, Any]]:
    from ..store.redis.connection import Connection

    with closing(Connection(settings.redis_url, settings.namespace, timeout=10)) as connection:
        written: set[int | str] = set()
        only: dict[RecordType, list[int | str]] = {part: [""]}
        for stored in [only] if part is RecordType.TRENDING else connection.scan():
            names = [name for name in dict.fromkeys(stored.get(part, ())) if name not in written]
            written.update(names)  # SCAN may repeat a key
            for name, value in zip(
                names, connection.fetch([(part, n) for n in names]), strict=True
            ):
                if value:
                    yield {"id": name or "trending", **msgspec.json.decode(value)}


def _topics(settings: Settings) -> Iterator[dict[str, Any]]:
    with open_reader(settings) as reader:
        yield from map(msgspec.structs.asdict, reader.topics())


def _as_text(cell: str) -> str:
    """An apostrophe in front keeps a spreadsheet from running a cell as a formula."""
    is_risky = cell.lstrip().startswith(FORMULA_STARTS) or cell.startswith(("\t", "\r", "\n"))
    return f"'{cell}" if is_risky else cell
