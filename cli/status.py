"""The `status` command."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Annotated

from rich.console import Group, RenderableType
from rich.text import Text
from typer import Option

from ..store import Settings, Status, UnavailableError
from ..store.ranking.trend_mix import ABSENCES
from ..store.records.shards import combined
from .options import AsJson, open_reader
from .output import duration, out, plain, print_json, say, table

__all__: list[str] = []

COUNTS = ("users", "items", "watches", "rejected", "pending", "events", "lag")
WATCH_SECONDS = 1


def status(
    settings: Settings,
    watch: Annotated[bool, Option("--watch", help="Again each second, until Ctrl-C.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show what the workers have applied, how much work they have left, and what is wrong."""
    if watch:
        with suppress(KeyboardInterrupt):
            _watch(settings, as_json)
        return
    with open_reader(settings) as reader:
        shards = reader.shard_statuses()
    if as_json:
        print_json(combined(shards))
    else:
        out.print(_described(shards), crop=False)


def _watch(settings: Settings, as_json: bool) -> None:
    from rich.live import Live

    last = Status()
    with Live(console=out, auto_refresh=False, redirect_stdout=False) as live:
        for shards in _each_second(settings):
            if isinstance(shards, str):
                say(shards)
            elif as_json:
                print_json(combined(shards))
            else:
                now = combined(shards)
                is_known = last.ts and now.ts > last.ts
                rate = max(0, now.events - last.events) / (now.ts - last.ts) if is_known else 0
                shown, last = Group(_described(shards), f"events/s        {rate:,.0f}"), now
                if out.is_terminal:
                    live.update(shown, refresh=True)
                else:
                    out.print(shown, "", crop=False)


def _each_second(settings: Settings) -> Iterator[list[Status] | str]:
    """The statuses, or why they cannot be read just now."""
    with open_reader(settings) as reader:
        yield reader.shard_statuses()
        while True:
            time.sleep(WATCH_SECONDS)
            try:
                yield reader.shard_statuses()
            except UnavailableError as error:
                yield plain(error)


def _described(shards: Sequence[Status]) -> RenderableType:
    current = combined(shards)
    lines: list[RenderableType] = [f"{name:<16}{getattr(current, name):,}" for name in COUNTS]
    problems: list[RenderableType] = [
        Text(f"{'problem':<16}{plain(line)}", "red", overflow=None if out.is_terminal else "ignore")
        for line in current.problems
    ]
    if not shards[0].ts:
        return Group(*lines, *(problems or ["nothing is stored"]))
    absences = ["at once", *(f"after {duration(bound)}" for bound in ABSENCES)]
    weights = zip(current.trend_weights, absences, strict=True)
    lines += [
        f"freshness       {current.freshness * 1000:,.0f} ms",
        f"half-life       {duration(current.half_life) if current.half_life else 'no decay'}",
        f"trend half-life {duration(current.trend_half_life)}",
        f"trend weight    {', '.join(f'{weight:g} {when}' for weight, when in weights)}",
    ]
    if len(shards) == 1:
        return Group(*lines, f"written         {_age(current)}", *problems)
    rows = table("shard", *COUNTS, "written")
    for index, shard in enumerate(shards):
        counts = (f"{getattr(shard, name):,}" for name in COUNTS)
        rows.add_row(f"{index}/{len(shards)}", *counts, _age(shard))
    return Group(*lines, *problems, "", rows)


def _age(status: Status) -> str:
    return f"{max(0, time.time() - status.ts):,.1f} s ago" if status.ts else "never"
