"""The `status` command."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Annotated

from rich.console import Group, OverflowMethod, RenderableType
from rich.text import Text
from typer import Option

from ..store import Settings, Status, UnavailableError
from ..store.ranking.trend_mix import ABSENCES
from ..store.records.status import hit_rates
from ..store.records.status_reading import combine_statuses
from ..stream.countdown import time_left
from .options import AsJson, open_reader
from .output import duration, out, plain, print_json, say, table

__all__: list[str] = []

COUNTS = ("users", "items", "watches", "rejected", "pending", "events", "lag")
"""These fields of `Status` are shown as plain counts, in total and for each shard."""
WATCH_SECONDS = 1
"""With `--watch`, the status is read again after this many seconds."""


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
        print_json(combine_statuses(shards))
    else:
        out.print(_render(shards), crop=False)


def _watch(settings: Settings, as_json: bool) -> None:
    """Show the status again and again. On a terminal each replaces the last."""
    from rich.live import Live

    previous = Status()
    with Live(console=out, auto_refresh=False, redirect_stdout=False) as live:
        for shards in _poll_statuses(settings):
            if isinstance(shards, str):
                say(shards)
            elif as_json:
                print_json(combine_statuses(shards))
            else:
                current = combine_statuses(shards)
                rate = _event_rate(previous, current)
                previous = current
                shown = Group(_render(shards), f"events/s        {rate:,.0f}")
                if out.is_terminal:
                    live.update(shown, refresh=True)
                else:
                    out.print(shown, "", crop=False)


def _event_rate(previous: Status, current: Status) -> float:
    """Return the events applied per second between two statuses, or 0 if that is not known."""
    if previous.ts and current.ts > previous.ts:
        applied = current.events + current.held_events - previous.events - previous.held_events
        return max(0, applied) / (current.ts - previous.ts)
    return 0


def _poll_statuses(settings: Settings) -> Iterator[list[Status] | str]:
    """Yield the status of each shard for ever, or the reason why they cannot be read just now.

    A failure of the very first read is raised.
    """
    with open_reader(settings) as reader:
        yield reader.shard_statuses()
        while True:
            time.sleep(WATCH_SECONDS)
            try:
                yield reader.shard_statuses()
            except UnavailableError as error:
                yield plain(error)


def _render(shards: Sequence[Status]) -> RenderableType:
    """Return the totals and the problems as lines, with a table if there are several shards."""
    current = combine_statuses(shards)
    lines: list[RenderableType] = [f"{name:<16}{getattr(current, name):,}" for name in COUNTS]
    overflow: OverflowMethod | None = None if out.is_terminal else "ignore"
    problems: list[RenderableType] = [
        Text(f"{'problem':<16}{plain(problem)}", "red", overflow=overflow)
        for problem in current.problems
    ]
    if not shards[0].ts:
        return Group(*lines, *(problems or ["nothing is stored"]))
    absences = ["at once", *(f"after {duration(bound)}" for bound in ABSENCES)]
    weights = zip(current.trend_weights, absences, strict=True)
    lines += [
        *_catch_up_lines(shards),
        f"freshness       {current.freshness * 1000:,.0f} ms",
        f"half-life       {duration(current.half_life) if current.half_life else 'no decay'}",
        f"trend half-life {duration(current.trend_half_life)}",
        f"trend weight    {', '.join(f'{weight:g} {when}' for weight, when in weights)}",
        *_ranker_lines(current),
        *(Text(line, overflow=overflow) for line in _input_lines(current)),
        *(
            f"ignored         `{name}` could not be read in {count:,} of the events"
            for name, count in current.ignored_fields.items()
        ),
    ]
    if len(shards) == 1:
        return Group(*lines, f"written         {_age(current)}", *problems)
    rows = table("shard", *COUNTS, "written")
    for index, shard in enumerate(shards):
        counts = (f"{getattr(shard, name):,}" for name in COUNTS)
        rows.add_row(f"{index}/{len(shards)}", *counts, _age(shard))
    return Group(*lines, *problems, "", rows)


def _catch_up_lines(shards: Sequence[Status]) -> Iterator[str]:
    """Yield how far each worker that is catching up has come."""
    for index, shard in enumerate(shards):
        if shard.catching_up:
            who = f"shard {index}/{len(shards)}: " if len(shards) > 1 else ""
            step = f"{plain(shard.catching_up)}, {shard.catch_up_share:.0%} done"
            yield f"catching up     {who}{step}, {time_left(shard.seconds_left)}"
    if held := sum(shard.held_events for shard in shards):
        yield f"held events     {held:,} more are applied, and their lists wait"


def _ranker_lines(status: Status) -> list[str]:
    """Return what serves and how well, unless the worker is of a release that does not tell."""
    if not status.serving_reason:
        return []
    hit_rate = "no watch has been scored yet"
    if status.scored_watches:
        rates = ", ".join(f"{name} {rate:.3f}" for name, rate in hit_rates(status).items())
        hit_rate = f"{rates} ({status.scored_watches:,} watches scored)"
    return [
        f"serving         {status.serving}: {status.serving_reason}",
        f"hit rate at 10  {hit_rate}",
        f"list lifetime   {duration(status.list_lifetime)}",
    ]


def _input_lines(status: Status) -> Iterator[str]:
    """Yield the count of impressions if there are any, and what each input has read."""
    if status.impressions:
        seconds = status.impression_seconds
        kept = "" if seconds is None else f", of which the last {duration(seconds)} are kept"
        yield f"impressions     {status.impressions:,}{kept}"
    for name, counts in status.inputs.items():
        outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in counts.items())
        yield f"input           {plain(name)}: {outcomes}"


def _age(status: Status) -> str:
    """Return how long ago a status was written, in words."""
    return f"{max(0, time.time() - status.ts):,.1f} s ago" if status.ts else "never"
