"""Builds state from past events, saves it and publishes it. An interrupted replay resumes.

It is a bulk job in three steps: it applies all the events as one `Backlog`, settles the models in
large slices, and only then writes each record, once.
"""

import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice

from ..incremental import bulk_work
from ..incremental.publishing.pace import Pace
from ..store.errors import FencedError, StateError
from ..store.events import Event
from ..store.lineage import Lineage, input_key
from .backlog import Backlog
from .checkpointer import CHECKPOINTS_KEPT
from .countdown import Countdown
from .files.ordering import OrderSummary
from .holds import RETRY_SECONDS
from .impressions.intake import ImpressionIntake
from .kafka.log import compacted_parts, describe_event_logs, read_to_end, require_input_topics
from .kafka.messages import Decoded, Fetched, HeldMessageError, Partition, decode
from .kafka.topic_creation import create_event_topics
from .pipeline import Pipeline
from .playbacks import count_playbacks
from .position import TopicLog
from .problems import ProblemKind, ProblemLog
from .read_ahead import read_ahead
from .rejections import Rejections
from .replay_window import Window, cut_to_window, records_before, starts_and_total

__all__: list[str] = []

log = logging.getLogger(__name__)

REDIS_PATIENCE_SECONDS = 60
"""A replay gives up publishing once Redis has failed for this long."""
KAFKA_PATIENCE_SECONDS = 20
"""At its end, a replay waits this long for bad messages to be set aside."""
IMPRESSIONS_PATIENCE_SECONDS = 30
"""A batch waits this long for impressions that Kafka is known to have."""
WORK_PER_SAVING = 10
"""Between two checkpoints, a replay works for at least this many times as long as one takes."""

STEPS = ("applying", "settling", "publishing")
"""These are the names of a replay's steps, in order."""

OnProgress = Callable[[Countdown], None]
"""It is given the step that the replay is at, whenever that has come further."""


def replay_files(
    pipeline: Pipeline,
    events: Iterable[Event],
    summary: OrderSummary,
    rejected: int,
    window: Window,
    on_progress: OnProgress,
    outcomes: Mapping[tuple[str, str], int] = {},
) -> None:
    """Apply the events of some files, and then settle, save and publish the state.

    Args:
        pipeline: A pipeline that has been loaded.
        events: The events in time order. Those that an earlier replay has applied are skipped.
        summary: What is known of them.
        rejected: How many rows of the files were bad.
        window: The times to replay.
        on_progress: Is called after each batch, and each slice of the later steps.
        outcomes: If an input's rules have read the files, what has become of their messages.

    Raises:
        KeyboardInterrupt: A signal asked to stop. The state has been saved.
        FencedError: A worker is publishing to the namespace.
        StateError: The state cannot be saved, or lacks history that the stored lists have.
        UnavailableError: Redis has failed for `REDIS_PATIENCE_SECONDS`.
    """
    position = pipeline.position
    key = input_key(summary.digest, window.since, window.until)
    is_export = key not in position.lineage.files
    with _replaying(pipeline, on_progress) as between_batches:
        position.irreplaceable = True
        if key not in position.files:
            position.files[key] = 0
            position.count_outcomes(outcomes)
            pipeline.apply([], rejected)
        elif position.files[key]:
            log.info("%s of these events are applied already", f"{position.files[key]:,}")
        rest = iter(events)
        applied = count_playbacks(filter(window.admits, islice(rest, position.files[key])))
        watches = max(0, summary.playbacks_between(window.since, window.until) - applied)
        backlog = pipeline.replayed = Backlog(pipeline.engine.core, watches)
        step = Countdown("applying")
        while batch := list(islice(rest, backlog.batch_size)):
            pipeline.apply(window.admitted(batch))
            position.files[key] += len(batch)
            is_export = is_export and all(event.ripplerec_export for event in batch)
            if not is_export:
                position.hold_input(key, position.files[key])
            step.update(
                position.files[key], summary.events - position.files[key], backlog.extra_work
            )
            on_progress(step)
            between_batches()
        # A whole export has brought its own lineage. A part of one counts as any other file.
        if position.imports.is_waiting:
            position.hold_input(key, position.files[key])


def replay_topic(pipeline: Pipeline, window: Window, on_progress: OnProgress) -> None:
    """Apply the topics up to their ends, and then settle, save and publish the state.

    It raises what `replay_files` does, and `StateError` if the state does not fit the topics.

    Args:
        pipeline: A pipeline that has been loaded. Reading goes on from its position.
        window: The times and the offsets to replay.
        on_progress: Is called after each fetch, and each slice of the later steps.
    """
    position = pipeline.position
    if pipeline.mappers:  # A team that has only its own topics may never have made ours.
        require_input_topics(pipeline.settings)
        create_event_topics(pipeline.settings, pipeline.settings.topics)
    logs = describe_event_logs(pipeline.settings)
    pipeline.attach(logs)
    starts, total = starts_and_total(position.by_partition(), logs, window)
    position.offsets = position.moved_to(starts)
    if window.since > -math.inf and total:
        position.lineage = position.lineage.merged(Lineage(since=window.since))
    pipeline.publisher.check_history()
    if pipeline.publisher.lacking:
        log.warning("unless the topic has an export, %s", pipeline.publisher.lacking)
    left_at: dict[Partition, int] = {}
    reached: dict[Partition, int] = {}
    with (
        closing(Rejections(pipeline)) as rejections,
        closing(_impressions_in(window, pipeline, logs, rejections)) as impressions,
        _replaying(pipeline, on_progress) as between_batches,
        closing(read_ahead(read_to_end(pipeline.settings, logs, starts, reached))) as fetches,
    ):
        rejections.take_over()
        impressions.wait_for_first_look()
        decoded_from = partial(_decode_when_possible, pipeline, between_batches)
        backlog = pipeline.replayed = Backlog(pipeline.engine.core, total)
        step = Countdown("applying")
        for whole_fetch in fetches:
            fetched = cut_to_window(whole_fetch, window, left_at, decoded_from)
            decoded = decoded_from(fetched)
            rejections.add(decoded)
            admitted = window.admitted(decoded.events)
            # What a worker will read again is counted then.
            counted = decoded_from(records_before(fetched, left_at)) if left_at else decoded
            position.count_outcomes(counted.outcomes)
            last = {
                partition: record
                for partition, record in decoded.last.items()
                if partition not in left_at
            }
            position.note_compaction(compacted_parts(fetched, position.by_partition(), logs))
            impressions.note_events(decoded)
            offsets = decoded.offsets | left_at
            pipeline.apply(admitted, len(counted.rejections), offsets, last, impressions.take)
            done = step.done + sum(map(len, fetched.values()))
            step.update(done, max(0, total - done), backlog.extra_work)
            on_progress(step)
            between_batches()
        pipeline.apply([], 0, reached | left_at)
        while impressions.has_due:
            pipeline.apply([], impressions=impressions.take)
            between_batches()
        if failure := impressions.failure:
            log.warning("%s; a worker or another replay reads the rest", failure)
        impressions.close()
        rejections.flush(KAFKA_PATIENCE_SECONDS)
        rejections.close()  # What it could not write stays owed, for the next worker.
        pipeline.reads_on = not left_at


def _impressions_in(
    window: Window, pipeline: Pipeline, logs: Mapping[str, TopicLog], rejections: Rejections
) -> ImpressionIntake:
    """Begin to read the topic of impressions, up to the end of a window or else up to now."""
    ends = {(topic, number): end for topic in logs for number, end in logs[topic].ends.items()}
    impressions = ImpressionIntake(
        pipeline, lambda: ends, rejections.add, creates=False, patience=IMPRESSIONS_PATIENCE_SECONDS
    )
    impressions.until = min(math.nextafter(window.until, -math.inf), time.time())
    impressions.since = window.since
    return impressions


def _decode_when_possible(
    pipeline: Pipeline, between_batches: Callable[[], None], fetched: Fetched
) -> Decoded:
    """Decode a fetch. While a schema registry cannot be used, say so and wait for it."""
    problem_log = ProblemLog()
    while True:
        try:
            decoded = decode(fetched, mappers=pipeline.mappers)
        except HeldMessageError as error:
            pipeline.problems = (str(error),)
            problem_log.update({ProblemKind.REGISTRY: str(error)})
            pipeline.work()  # It writes the status.
            between_batches()
            time.sleep(RETRY_SECONDS)
        else:
            pipeline.problems = ()
            problem_log.update({})
            return decoded


@contextmanager
def _replaying(pipeline: Pipeline, on_progress: OnProgress) -> Iterator[Callable[[], None]]:
    """Hold the lists back during the block, and then settle, save and publish.

    The block must call what it is given between batches. That saves now and then, and it saves and
    raises when a signal has asked to stop or a worker is found to be publishing.
    """
    stopping = threading.Event()
    next_save_at = 0.0

    def between_batches() -> None:
        nonlocal next_save_at
        has_rival = pipeline.succession.has_rival
        now = time.monotonic()
        if stopping.is_set() or has_rival or (pipeline.checkpoint_is_due() and now > next_save_at):
            pipeline.checkpoint()
            next_save_at = now + (1 + WORK_PER_SAVING) * (time.monotonic() - now)
        if stopping.is_set():
            log.warning("interrupted: the same command goes on from here")
            raise KeyboardInterrupt
        if has_rival:
            raise FencedError("a worker is running: `send` the events to it, or give --takeover")

    numbers = (signal.SIGINT, signal.SIGTERM)
    handlers = [signal.signal(number, lambda *_: stopping.set()) for number in numbers]
    try:
        pipeline.may_publish = False
        pipeline.succession.ignores_offsets = True
        yield between_batches
        _settle(pipeline, between_batches, on_progress)
        for _ in range(CHECKPOINTS_KEPT - 1):
            pipeline.checkpoint()
        pipeline.may_publish = True
        try:
            pipeline.publisher.check_history()
            pipeline.publisher.hurry()
            _publish_all(pipeline, between_batches, on_progress)
        finally:
            # Each checkpoint now holds all that was replayed, and the last knows what Redis has.
            pipeline.checkpoint()
        pipeline.publisher.has_finished = True
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)


def _settle(
    pipeline: Pipeline, between_batches: Callable[[], None], on_progress: OnProgress
) -> None:
    """End the backlog, and do the work that it has deferred. Link analysis may go on afterwards."""
    assert pipeline.replayed
    pipeline.replayed.end()
    core = pipeline.engine.core
    step = Countdown("settling")
    is_busy = True
    while is_busy:
        step.update_left(core.pending)
        on_progress(step)
        is_busy = pipeline.work() and not bulk_work.needs_only_link_analysis(core)
        between_batches()
    step.update_left(0)


def _publish_all(
    pipeline: Pipeline, between_batches: Callable[[], None], on_progress: OnProgress
) -> None:
    """Work until Redis has the whole state, or raise the reason why it cannot.

    Redis stores each write while the next one is rendered.
    """
    publisher = pipeline.publisher
    publisher.waits = False
    pipeline.engine.feed.pace = Pace.BULK
    step = Countdown("publishing")
    working_at = time.monotonic()
    while pipeline.pending:
        between_batches()
        if publisher.lacking:
            raise StateError(f"the state is saved, but {publisher.lacking}")
        if not pipeline.work() and pipeline.pending:
            time.sleep(0.05)
        if not pipeline.pending:
            pipeline.confirm_writes()
        step.update_left(pipeline.pending)
        on_progress(step)
        if not publisher.failure:
            working_at = time.monotonic()
        elif time.monotonic() - working_at > REDIS_PATIENCE_SECONDS:
            raise publisher.failure
