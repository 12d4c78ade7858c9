"""The worker: Kafka in, Redis out.

Faust's event loop fetches and decodes, one thread applies and publishes, and another watches the
broker. A consumer that crashes or stalls is replaced, while the state goes on.
"""

import asyncio
import signal
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing, contextmanager, suppress

from ..store.settings import Settings
from .applier import Applier, Journal
from .inbox import Inbox
from .inputs import mappers_by_topic
from .kafka.election import Candidacy, group_of
from .kafka.log import describe_event_logs, require_input_topics
from .kafka.messages import Fetch, Partition
from .kafka.topic_creation import create_event_topics
from .kafka.transport import App
from .monitor import monitoring
from .pipeline import Pipeline
from .position import Recovery, TopicLog
from .shards import ShardPipeline
from .watcher import STALL_SECONDS, Watcher

__all__ = ["run_worker"]

SUPERVISE_SECONDS = 0.25
"""How often the consumer's health is checked."""
RESTART_SECONDS = 1.0
"""The pause between stopping one consumer and starting the next."""
JOIN_SECONDS = 60.0
"""How long a consumer may take to join its group, while the broker answers."""
STOP_SECONDS = 10.0
"""How long a stopping worker waits for its last commit, and again for its consumer to stop."""
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_worker(
    settings: Settings,
    recovery: Recovery = Recovery(),  # noqa: B008
    *,
    on_ready: Callable[[], None] | None = None,
    journal: Journal | None = None,
) -> None:
    """Consume, update and publish until SIGINT, SIGTERM or SIGHUP. Call it from the main thread.

    Args:
        settings: The servers, the state folder and the model's settings.
        recovery: What the operator allows if the state does not fit the log or the stored lists.
        on_ready: A function that is called once, when this worker is first elected to publish.
        journal: Where `ripplerec up` keeps the events that must outlive its in-memory log.

    Raises:
        SettingsError: An input's rules are bad.
        StateError: The state cannot be used, or the log cannot be read on from it.
    """
    mappers = mappers_by_topic(settings)
    with closing(_new_pipeline(settings, recovery)) as pipeline, monitoring(settings) as monitor:
        pipeline.load()
        pipeline.publisher.waits = False
        pipeline.attach(describe_event_logs(settings))
        logs = pipeline.logs
        inbox = Inbox(pipeline, mappers)
        watcher = Watcher(settings, logs, pipeline.former_topics, pipeline.shard, inbox)
        monitor.kafka_problem = lambda: watcher.problem
        applier = Applier(pipeline, inbox, watcher, monitor, journal)
        with closing(watcher), _keeping_signal_handlers():
            asyncio.run(_Worker(settings, logs, inbox, watcher, applier, on_ready).run())


def _new_pipeline(settings: Settings, recovery: Recovery) -> Pipeline:
    """Create the events' topics if need be, and return the pipeline of a worker or a shard."""
    require_input_topics(settings)
    create_event_topics(settings, settings.topics)
    pipeline_class = ShardPipeline if settings.shard_numbers[1] > 1 else Pipeline
    return pipeline_class(settings, recovery, group_of(settings))


@contextmanager
def _keeping_signal_handlers() -> Iterator[None]:
    """Restore the caller's signal handlers afterwards, since an event loop resets them."""
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if handler is not None:
                signal.signal(number, handler)


class _Worker:
    """The part of the worker that runs on the event loop.

    It is the consumer's `Sink` and the applier's `ConsumerGroup`, whose methods are documented
    there. The applier calls `commit` and `call_election` from its own thread.
    """

    def __init__(
        self,
        settings: Settings,
        logs: Mapping[str, TopicLog],
        inbox: Inbox,
        watcher: Watcher,
        applier: Applier,
        on_ready: Callable[[], None] | None,
    ) -> None:
        self.topics = list(logs)
        self.has_long_polls = all(topic_log.ends_are_exact for topic_log in logs.values())
        self.is_elected: bool | None = None
        self._settings = settings
        self._inbox = inbox
        self._watcher = watcher
        self._applier = applier
        self._on_ready = on_ready
        self._done = asyncio.Event()
        self._error: BaseException | None = None

    async def run(self) -> None:
        """Run the consumer and the applier until a signal or an error, and stop them in order."""
        self._loop = asyncio.get_running_loop()
        for number in STOP_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                self._loop.add_signal_handler(number, self._done.set)
        self._inbox.open(self.fail, self._resume_fetching)
        self._app = App(self._settings, self)
        consuming = asyncio.create_task(self._consume())
        applying = asyncio.create_task(asyncio.to_thread(self._applier.run, self))
        for task in (consuming, applying):
            task.add_done_callback(self._fail_if_raised)
        await self._done.wait()
        self._applier.stopping.set()
        self._inbox.close()
        await asyncio.wait([applying])
        consuming.cancel()
        await asyncio.wait([consuming])
        await self._stop_app()
        if self._error:
            raise self._error

    @property
    def positions(self) -> Mapping[Partition, int]:
        return self._inbox.positions

    @property
    def full(self) -> Collection[Partition]:
        return self._inbox.full

    @property
    def candidacy(self) -> Candidacy:
        return self._applier.candidacy

    @property
    def needs_seek(self) -> bool:
        return self._inbox.holds.needs_seek

    def rewind(self) -> Collection[str]:
        return self._inbox.rewind()

    async def wait_for_room(self) -> None:
        await self._inbox.wait_for_room()

    def take(self, fetch: Fetch) -> None:
        if self._watcher.error:
            self._inbox.close()
        elif any(topic in self._watcher.missing for topic, _ in fetch.reached):
            self._app.has_crashed = True  # A new consumer fetches it again, if it is the same log.
        else:
            self._inbox.put(fetch)

    def assigned(self, is_elected: bool) -> None:
        self.is_elected = is_elected
        if is_elected and self._on_ready:
            on_ready = self._on_ready
            self._on_ready = None
            on_ready()

    def note_error(self, error: BaseException) -> None:
        self._watcher.note_error(error)

    def note_out_of_range(self) -> None:
        self._watcher.note_out_of_range()

    def fail(self, error: BaseException) -> None:
        if not self._done.is_set():
            self._error = error
            self._done.set()

    def call_election(self) -> None:
        self._app.wants_election = True

    def commit(self, offsets: Mapping[Partition, int], wait: bool = False) -> None:
        if not self._watcher.problem and not self._watcher.error:
            committing = self._app.commit_offsets(offsets)
            future = asyncio.run_coroutine_threadsafe(committing, self._loop)
            if wait:
                with suppress(TimeoutError):
                    future.result(STOP_SECONDS)

    def _resume_fetching(self) -> bool:
        """End the consumer's pause, and return whether it is one that pauses."""
        if pacer := self._app.pacer:
            pacer.resume()
        return pacer is not None

    async def _consume(self) -> None:
        """Run one consumer after another, each until it crashes or stalls."""
        while True:
            starting = asyncio.create_task(self._app.start())
            try:
                await self._supervise(starting)
            finally:
                starting.cancel()
            self._app.has_crashed = True
            await self._stop_app()
            await asyncio.sleep(RESTART_SECONDS)
            while self._watcher.is_away:
                await asyncio.sleep(SUPERVISE_SECONDS)
            self._watcher.note_restart()
            self._app = App(self._settings, self)

    async def _supervise(self, starting: asyncio.Task[None]) -> None:
        """Return once the consumer, which the task `starting` starts, must be replaced."""
        app = self._app
        watcher = self._watcher
        joining_since = time.monotonic()
        while not app.has_crashed:
            await asyncio.sleep(SUPERVISE_SECONDS)
            if starting.done() and (error := starting.exception()):
                await app.crash(error)
            elif watcher.problem:
                joining_since = time.monotonic()
                watcher.note_restart()
            elif not app.has_joined and time.monotonic() - joining_since > JOIN_SECONDS:
                await app.crash(RuntimeError(f"no answer from the group {app.conf.id}"))
            elif app.has_joined and watcher.is_stalled:
                await app.crash(RuntimeError(f"it has sent nothing for {STALL_SECONDS:.0f} s"))

    async def _stop_app(self) -> None:
        await asyncio.wait([asyncio.create_task(self._app.stop())], timeout=STOP_SECONDS)

    def _fail_if_raised(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            self.fail(error)
