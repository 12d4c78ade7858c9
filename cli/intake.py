"""Reading the files named on the command line, and saying what was found in them."""

from collections.abc import Iterator, Sequence
from typing import Annotated

from typer import Argument, Option

from ..store.errors import FileError
from ..store.events import Event
from ..stream.files import EventFile, FileOptions, FileReport
from .output import print_json, say

__all__: list[str] = []

Files = Annotated[
    list[str] | None, Argument(metavar="FILE...", help="`-` is standard input.", show_default=False)
]
DryRun = Annotated[bool, Option("--dry-run", help="Only report what the files hold.")]


class Intake:
    """The events of some files, one after the other."""

    def __init__(self, paths: Sequence[str], options: FileOptions) -> None:
        self._files = [EventFile(path, options) for path in paths]
        self.reports = [file.report for file in self._files]

    @property
    def events(self) -> int:
        return sum(report.events for report in self.reports)

    @property
    def bad(self) -> int:
        return sum(report.bad for report in self.reports)

    def __iter__(self) -> Iterator[Event]:
        for file in self._files:
            yield from file
            _describe(file.report)
        if self.bad and not self.events:
            raise FileError("no row is a valid event")

    def dry_run(self, as_json: bool) -> None:
        for _ in self:
            pass
        if as_json:
            print_json({"events": self.events, "bad": self.bad, "files": self.reports})


def _describe(report: FileReport) -> None:
    form = ", ".join(filter(None, [report.format, report.encoding])) if report.format else "empty"
    say(f"{report.name}: {report.events:,} events, {report.bad:,} bad rows ({form})")
    if report.columns:
        roles = ", ".join(f"{role}={name}" for role, name in report.columns.items())
        ignored = f"; ignored {', '.join(report.ignored)}" if report.ignored else ""
        say(f"  read as {report.contents}: {roles}{ignored:.300}")
    for line, reason in sorted(report.bad_rows):
        say(f"  line {line}: {reason}")
    if more := report.bad - len(report.bad_rows):
        say(f"  and {more:,} more bad rows")
