"""Reading the files that the command line names, and reporting what was found in them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Argument, Option

from ..store.errors import FileError
from ..store.events import Event
from ..stream.files import FileOptions, FileReport
from .output import print_json, say

__all__: list[str] = []

Files = Annotated[
    list[str] | None, Argument(metavar="FILE...", help="`-` is standard input.", show_default=False)
]
DryRun = Annotated[bool, Option("--dry-run", help="Only report what the files hold.")]
MAX_PARTS_SHOWN = 3


class IntakeProgress(NamedTuple):
    """How far an `Intake` has come."""

    reports: list[FileReport]
    finished: int
    """This many of the files have been read to their ends."""
    share: float | None
    """About this share of all the bytes has been read. It is None if that is not known."""


class Intake:
    """The events of some files, one file after the other.

    Iterating reads the files, and reports on each to standard error when it ends. It raises
    `FileError` if there were rows and none was a valid event.

    Args:
        paths: The files. `-` is standard input.
        options: What the user has said about the format of the files.

    Attributes:
        reports: What has been found in each file so far.
    """

    def __init__(self, paths: Sequence[str], options: FileOptions) -> None:
        from ..stream.files import EventFile  # It is slow to load, and a worker reads no file.

        self._files = [EventFile(path, options) for path in paths]
        self._options = options
        self._sizes = _sizes_of(paths)
        self._finished = 0
        self._printed = 0
        self.reports = [file.report for file in self._files]

    @property
    def events(self) -> int:
        """The number of valid events that have been read so far."""
        return sum(report.events for report in self.reports)

    @property
    def bad(self) -> int:
        """The number of rows read so far that were no valid event."""
        return sum(report.bad for report in self.reports)

    def __iter__(self) -> Iterator[Event]:
        return self._read(_print_report)

    def quietly(self) -> Iterator[Event]:
        """Yield the events and print nothing, in a copy of the process. See `follow`."""
        return self._read(lambda _: None)

    def progress(self) -> IntakeProgress:
        """Return how far the reading has come."""
        from ..stream.files.reader import share_read

        at = self._finished
        share = share_read(self._files[at]) if at < len(self._files) else 0.0
        if share is not None:
            read = sum(self._sizes[:at]) + share * sum(self._sizes[at : at + 1])
            share = read / max(1, sum(self._sizes))
        return IntakeProgress(self.reports, at, share)

    def follow(self, progress: IntakeProgress) -> None:
        """Take over what `quietly` has found so far, and report on the files that it has ended."""
        self.reports = progress.reports
        for report in self.reports[self._printed : progress.finished]:
            _print_report(report)
        self._printed = progress.finished

    def _read(self, on_report: Callable[[FileReport], None]) -> Iterator[Event]:
        for file in self._files:
            yield from file
            if self._options.input and file.report.skipped and not file.report.events:
                file.report.warn("every message is skipped: check each `when` of the input's rules")
            if file is self._files[-1]:
                self._warn_of_idle_flags(file.report)
            self._finished += 1
            on_report(file.report)
        if self.bad and not self.events:
            raise FileError("no row is a valid event")

    def _warn_of_idle_flags(self, last: FileReport) -> None:
        """Warn of the flags for a log if no file is one. A log says itself which it cannot use."""
        from ..stream.files.type_column import LOG_MEANINGS

        options = self._options
        has_log = any(report.types.keys() & LOG_MEANINGS for report in self.reports)
        if not options.input and (has_log or not self.events):
            return
        cause = "the rules of --input decide" if options.input else "no file is a log of watches"
        given = {
            "--type": bool(options.types),
            "--min-rating": options.min_rating is not None,
            "--user": options.user is not None and "tag" not in last.types,
        }
        for flag, is_given in given.items():
            if is_given and not any(flag in warning for warning in last.warnings):
                last.warn(f"{flag} is not used, since {cause}")

    def summary(self) -> dict[str, object]:
        """Return the counts and the report of each file, as `--json` prints them."""
        return {"events": self.events, "bad": self.bad, "files": self.reports}

    def dry_run(self, as_json: bool) -> None:
        """Read the files only to report on them, and with `as_json` print the summary too."""
        for _ in self:
            pass
        if as_json:
            print_json(self.summary())


def _sizes_of(paths: Sequence[str]) -> list[int]:
    """Return the size of each file, or the same for each if any is a folder or the like."""
    with suppress(OSError, ValueError):
        if all(Path(path).is_file() for path in paths):
            return [Path(path).stat().st_size for path in paths]
    return [1] * len(paths)


def _print_report(report: FileReport) -> None:
    """Say how a file was read, and list its first bad rows."""
    file_format = (
        ", ".join(filter(None, [report.format, report.encoding])) if report.format else "empty"
    )
    skipped = f", {report.skipped:,} skipped" if report.skipped else ""
    say(
        f"{report.name}: {report.events:,} events, {report.bad:,} bad rows{skipped} ({file_format})"
    )
    if report.parts:
        more = ", ..." if len(report.parts) > MAX_PARTS_SHOWN else ""
        noun = "part" if len(report.parts) == 1 else "parts"
        say(f"  {len(report.parts):,} {noun}: {', '.join(report.parts[:MAX_PARTS_SHOWN])}{more}")
    if report.columns:
        roles = ", ".join(f"{role}={name}" for role, name in report.columns.items())
        ignored = f"; ignored {', '.join(report.ignored)}" if report.ignored else ""
        say(f"  read as {report.contents}: {roles}{ignored:.300}")
    if report.attributes:
        types = ", ".join(f"{name} ({type_name})" for name, type_name in report.attributes.items())
        say(f"  attributes: {types:.600}")
    if len(report.types) > 1 or report.only_seen or (report.types and report.contents == "events"):
        counts = ", ".join(f"{count:,} {name}" for name, count in report.types.items())
        seen = f"; {report.only_seen:,} of the watches are only seen" if report.only_seen else ""
        say(f"  types: {counts}{seen}")
    for guess in report.guesses:
        say(f"  guess: {guess}")
    for warning in report.warnings:
        say(f"  warning: {warning}")
    for line, reason in sorted(report.bad_rows):
        say(f"  line {line}: {reason}")
    if unlisted := report.bad - len(report.bad_rows):
        say(f"  and {unlisted:,} more bad rows")
