"""What the commands print. Results go to standard output, and all else to standard error."""

import json
import logging
import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import msgspec
from rich.console import Console
from rich.table import Table

from ..store import Ranks, Recommendations, Topic
from ..store.settings.worker import WorkerSettings

if TYPE_CHECKING:
    from rich.progress import Progress

__all__: list[str] = []

# The consoles for standard output and standard error. Users' text is never taken for markup.
out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True, soft_wrap=True)

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
"""These characters could move the cursor, break a line, reverse the text or fail to encode."""
_SECONDS_IN_UNIT = {"years": 365 * 86_400, "days": 86_400, "h": 3600, "min": 60}


def plain(text: object) -> str:
    """Return `text` with its control characters escaped, so that it cannot steer a terminal."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], str(text))


def say(text: str) -> None:
    """Print a line to standard error, with its control characters escaped."""
    err.print(plain(text))


def duration(seconds: float) -> str:
    """Return a duration to three digits, in the largest unit that it has at least one of."""
    for unit, unit_seconds in _SECONDS_IN_UNIT.items():
        if seconds >= unit_seconds:
            return f"{seconds / unit_seconds:.3g} {unit}"
    return f"{seconds:.3g} s"


def print_json(result: object) -> None:
    """Print a result to standard output as one line of JSON."""
    sys.stdout.buffer.write(msgspec.json.encode(result) + b"\n")
    sys.stdout.flush()


def table(*columns: str) -> Table:
    """Return an empty table without borders, with `columns` as its headings."""
    rows = Table(box=None, header_style="dim", pad_edge=False)
    for column in columns:
        rows.add_column(column, overflow="fold")
    return rows


def print_list(
    result: Recommendations, titles: Mapping[str, str], ordered_by: str | None = None
) -> None:
    """Print a list of items with their scores, and a scenario's variant and `list_id`.

    Args:
        result: The list.
        titles: The title of each item that has one. If none has, the column is left out.
        ordered_by: What the heading says that the scores are from, if not the list's `source`.
    """
    rows = table(
        "#",
        "item",
        *(["title"] if titles else []),
        f"score ({ordered_by or result.source})",
        *([""] if result.explored else []),
    )
    for rank, (item, score) in enumerate(zip(result.items, result.scores, strict=True), 1):
        title = [plain(titles.get(item, ""))] if titles else []
        mark = ["explored"] if item in result.explored else []
        rows.add_row(str(rank), plain(item), *title, f"{score:.4g}", *mark)
    out.print(rows if result.items else "nothing to recommend")
    if result.list_id:
        out.print(plain(f"variant {result.variant}, list_id {result.list_id}"), style="dim")


def utc_time(seconds: float) -> str:
    """Return Unix seconds as a date and a time in UTC, or as a number if no date is that far."""
    try:
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}"
    except (ValueError, OverflowError, OSError):
        return f"{seconds:.0f}"


def print_topics(topics: Sequence[Topic], titles: Mapping[str, str]) -> None:
    """Print a row for each topic. The items of a single topic each get a line.

    Args:
        topics: The topics, each with the items to show.
        titles: The title of each item that has one. The others are shown by their ids.
    """
    separator = "\n" if len(topics) == 1 else "; "
    rows = table("topic", "name", "size", "best items")
    for topic in topics:
        best = separator.join(plain(titles.get(item, item)) for item in topic.items)
        name = plain(topic.name) + (" (hidden)" if topic.hidden else "")
        rows.add_row(topic.id, name, str(topic.size), best)
    rows.columns[0].no_wrap = True
    out.print(rows if topics else "no topics")


def print_ranks(ranks_by_method: Mapping[str, Ranks], titles: Mapping[str, str]) -> None:
    """Print a table for each method and each kind of node that it has ranked.

    Args:
        ranks_by_method: The scores of `pagerank`, of `hits`, or of both.
        titles: The title of each item that has one. The others are shown by their ids.
    """
    headings = {"pagerank": ("item", "user", "tag"), "hits": ("authority", "hub", "")}
    for method, ranks in ranks_by_method.items():
        by_kind = (ranks.items, ranks.users, ranks.tags)
        for heading, scores in zip(headings[method], by_kind, strict=True):
            names = titles if scores is ranks.items else {}
            rows = table("#", heading, "PageRank" if method == "pagerank" else "HITS")
            for rank, (name, score) in enumerate(scores.items(), 1):
                rows.add_row(str(rank), plain(names.get(name, name)), f"{score:.4g}")
            if scores:
                out.print(rows, "")
    if not any(ranks.items or ranks.users or ranks.tags for ranks in ranks_by_method.values()):
        out.print("nothing is ranked")


def progress_bar() -> "Progress":
    """Return a display of progress on standard error, which shows while it is entered."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    label = TextColumn("{task.description}", markup=False)
    return Progress(label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), console=err)


class _TextHandler(logging.Handler):
    """Writes each log record to standard error as a line, with control characters escaped."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # a log on a full disk must not stop the work
            say(self.format(record))


class _JsonHandler(logging.Handler):
    """Writes each log record to standard error as a JSON object that names the shard."""

    def __init__(self, shard: str) -> None:
        super().__init__()
        self._shard = shard

    def emit(self, record: logging.LogRecord) -> None:
        fields = {
            "ts": record.created,
            "level": record.levelname.lower(),
            "shard": self._shard,
            "logger": record.name,
            "message": record.getMessage(),
        }
        with suppress(OSError):
            print(json.dumps(fields), file=sys.stderr, flush=True)


def log_to_terminal(service: WorkerSettings | None = None) -> None:
    """Send our own log to standard error.

    The logs of libraries are dropped, because their failures reach us as exceptions.

    Args:
        service: The settings of a worker, whose lines have a time and a level, in its `log_format`.
            Without them, only the message is shown.
    """
    is_json = service and service.log_format == "json"
    handler = _JsonHandler(service.shard) if service and is_json else _TextHandler()
    if service:
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.getLogger().handlers = [logging.NullHandler()]
    logging.getLogger("ripplerec").handlers = [handler]
    logging.getLogger("ripplerec").setLevel(logging.INFO)
