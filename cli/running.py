"""The commands `worker`, `send` and `replay`. Each imports what is slow to load when it runs."""

import logging
import math
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path
from typing import Annotated

from msgspec.structs import replace
from typer import Exit, Option

from ..store import RipplerecError, Settings, SettingsError
from ..store.events import Event
from ..store.normalisation import any_time
from ..stream.countdown import Countdown
from ..stream.files import FileOptions
from ..stream.files.ordering import Ordered, OrderSummary, paced
from ..stream.files.sorting_process import SortingProcess
from ..stream.position import Recovery
from .intake import DryRun, Files, Intake, IntakeProgress
from .options import AsJson
from .output import log_to_terminal, out, print_json, progress_bar
from .progress import showing_steps

__all__: list[str] = []

Offsets = Annotated[list[str] | None, Option(metavar="[PARTITION:]OFFSET", help="Repeatable.")]


def worker(
    settings: Settings,
    recovery: Recovery,
    shard: Annotated[str | None, Option(metavar="I/N", help="One of N shards, from 0.")] = None,
    monitor: Annotated[
        str | None, Option(metavar="[HOST:]PORT", help="For metrics and health, or `off`.")
    ] = None,
) -> None:
    """Consume events, update the graph and publish lists, until stopped."""
    from ..stream.worker import run_worker

    flags = {name: value for name, value in [("shard", shard), ("monitor", monitor)] if value}
    settings = replace(settings, **flags)
    log_to_terminal(settings)
    try:
        run_worker(settings, recovery)
    except RipplerecError as error:
        if settings.log_format == "text":
            raise
        logging.getLogger("ripplerec").error("%s", error)
        raise Exit(1) from None


def send(
    settings: Settings,
    reading: FileOptions,
    files: Files = None,
    speed: Annotated[
        float | None, Option(min=1e-6, help="Play the log at this multiple of real time.")
    ] = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Produce the events in files, in time order, or those on standard input as they come."""
    from ..stream import Producer
    from ..stream.kafka.bulk import send_in_bulk

    intake = Intake(files or ["-"], reading)
    if dry_run:
        intake.dry_run(as_json)
        return
    with ExitStack() as stack:
        producer = stack.enter_context(Producer(settings=settings))
        events: Iterable[Event] = intake
        reads_files = files not in (None, [], ["-"])
        if reads_files:
            ordered = stack.enter_context(Ordered(intake))
            bar = stack.enter_context(progress_bar())
            events = bar.track(ordered, ordered.count, description="sending")
        if reads_files and not speed:
            topics = send_in_bulk(settings, events)
        else:
            for event in paced(events, speed) if speed else events:
                producer.send(event)
            topics = producer.topics
    if as_json:
        print_json(intake.summary())
    else:
        names = " and ".join(sorted(topics)) or settings.topics[0]
        out.print(f"sent {intake.events:,} events to {names}")


def replay(
    settings: Settings,
    reading: FileOptions,
    recovery: Recovery,
    files: Files = None,
    since: Annotated[str | None, Option(metavar="TIME", help="Skip earlier activity.")] = None,
    until: Annotated[str | None, Option(metavar="TIME", help="Stop before this time.")] = None,
    from_offset: Offsets = None,
    to_offset: Offsets = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Build state from files, or with none from the topic, and publish it. It can be resumed."""
    intake = Intake(files or [], reading)
    if (dry_run and not files) or (files and (from_offset or to_offset)):
        raise SettingsError("--dry-run is for files, and offsets are for the topic")
    if dry_run:
        intake.dry_run(as_json)
        return
    _, shard_count = settings.shard_numbers
    if shard_count > 1:
        raise SettingsError("shards replay the topic as workers: `send` the files, and start them")
    with ExitStack() as stack:
        # The files are read on another core, while the engine is imported and loaded.
        events = SortingProcess(intake.quietly(), intake.progress) if files else None
        stack.enter_context(events or nullcontext())
        from ..store.kernels.jit import is_cached
        from ..stream.pipeline import Pipeline
        from ..stream.replay import STEPS, replay_files, replay_topic
        from ..stream.replay_window import ANY_PARTITION, Window

        window = Window(
            _time(since, "--since", -math.inf),
            _time(until, "--until", math.inf),
            _offsets(from_offset, ANY_PARTITION),
            _offsets(to_offset, ANY_PARTITION),
        )
        writer_name = f"replay of {Path(settings.state).resolve()}"
        pipeline = stack.enter_context(closing(Pipeline(settings, recovery, writer_name)))
        show = stack.enter_context(showing_steps(("reading", *STEPS) if files else STEPS))
        if events is None:
            pipeline.load()
            replay_topic(pipeline, window, show)
        else:
            if loads_first := is_cached():  # A bad file must not wait for the compiler.
                pipeline.load()
            summary = _wait_for_reading(events, intake, show)
            if not loads_first:
                pipeline.load()
            outcomes = _outcomes(intake, reading)
            replay_files(pipeline, events, summary, intake.bad, window, show, outcomes)
        status = pipeline.status()
    if as_json:
        print_json(status)
    else:
        out.print(f"published {status.users:,} users and {status.items:,} items")


def _wait_for_reading(
    events: SortingProcess[IntakeProgress], intake: Intake, show: Callable[[Countdown], None]
) -> OrderSummary:
    """Show how the reading of the files goes, and what it finds, until it has ended."""
    step = Countdown("reading")

    def on_note(progress: IntakeProgress) -> None:
        intake.follow(progress)
        share = progress.share
        step.update(intake.events, round(intake.events * (1 - share) / share) if share else None)
        show(step)

    show(step)
    return events.wait(on_note)


def _outcomes(intake: Intake, reading: FileOptions) -> dict[tuple[str, str], int]:
    """Return what has become of the messages in files that an input's rules have read."""
    if not reading.input:
        return {}
    name = reading.input.name
    return {
        (name, "applied"): sum(report.mapped for report in intake.reports),
        (name, "skipped"): sum(report.skipped for report in intake.reports),
        (name, "rejected"): intake.bad,
    }


def _time(text: str | None, flag: str, default: float) -> float:
    """Return the Unix time that `flag` gives as `text`, or `default` if it is not given."""
    try:
        return default if text is None else any_time(text)
    except ValueError:
        raise SettingsError(f"{flag} takes a Unix time or ISO 8601, not {text!r}") from None


def _offsets(texts: list[str] | None, any_partition: int) -> dict[int, int]:
    """Return offsets by partition. One that names no partition stands under `any_partition`."""
    offsets = {}
    for text in texts or ():
        match = re.fullmatch(r"(?:(?P<partition>\d{1,9}):)?(?P<offset>\d{1,18})", text)
        if not match:
            raise SettingsError(f"an offset is OFFSET or PARTITION:OFFSET, not {text!r}")
        offsets[int(match["partition"] or any_partition)] = int(match["offset"])
    return offsets
