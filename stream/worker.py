"""The worker: Kafka in, Redis out.

Faust's event loop fetches and decodes while one thread applies and publishes.
"""

import asyncio
import logging
import queue
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from ..store.errors import StateError, UnavailableError
from ..store.settings import Settings
from .kafka.clients import create_missing_topics, reaching
from .kafka.log import describe_logs
from .kafka.messages import Decoded, Fetched, decode
from .kafka.rejected import RejectedTopics
from .kafka.transport import App, group_of
from .pipeline import Pipeline
from .position import Recovery

__all__ = ["run_worker"]

log = logging.getLogger(__name__)

IDLE_SECONDS = 0.1
STOP_SECONDS = 10


def run_worker(
    settings: Settings,
    recovery: Recovery = Recovery(),  # noqa: B008
    *,
    on_ready: Callable[[], None] | None = None,
) -> None:
    """Consume, update and publish until SIGINT or SIGTERM. Call it from the main thread.

    `on_ready` is called once, when this worker first has the partitions.
    """
    with closing(Pipeline(settings, recovery, group_of(settings))) as pipeline:
        create_missing_topics(settings, dict.fromkeys(settings.topics, {}))  # noqa: RUF024
        pipeline.load()
        pipeline.publisher.waits = False
        logs = describe_logs(settings, settings.topics)
        pipeline.position.attach(logs, recovery)
        published = pipeline.publisher.stored_offsets()
        pipeline.publisher.ignores_offsets = any(
            found.ends_are_exact and offset > found.ends.get(partition, 0)
            for found in logs.values()
            for partition, offset in published.get(found.identity, {}).items()
        )  # the log has been cut short, so there is no catching up with them
        rejected = RejectedTopics(settings, pipeline.position.logs, published)
        with closing(rejected), reaching(settings):
            asyncio.run(_Worker(settings, pipeline, rejected, on_ready).run())


@contextmanager
def _despite_failed_checkpoints() -> Iterator[None]:
    try:
        yield
    except StateError as error:
        log.error("%s; the last one stays, and the log has the events since", error)


class _Worker:
    def __init__(
        self,
        settings: Settings,
        pipeline: Pipeline,
        rejected: RejectedTopics,
        on_ready: Callable[[], None] | None,
    ) -> None:
        self._settings, self._pipeline, self._rejected = settings, pipeline, rejected
        self._on_ready = on_ready
        self.positions = pipeline.position.by_partition()
        self._inbox: queue.SimpleQueue[Decoded] = queue.SimpleQueue()
        self._waiting = 0
        """Messages in the inbox. Only the event loop changes it."""
        self._room = asyncio.Event()
        self._active: bool | None = None
        self._stopping = threading.Event()
        self._done = asyncio.Event()
        self._error: BaseException | None = None

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, self._done.set)
        app = App(self._settings, self, self._fail)
        starting = asyncio.create_task(app.start())
        applying = asyncio.create_task(asyncio.to_thread(self._apply_until_stopped, loop, app))
        for task in (starting, applying):
            task.add_done_callback(self._check)
        await self._done.wait()
        self._stopping.set()
        self._room.set()
        await asyncio.wait([applying])
        starting.cancel()
        await asyncio.wait([asyncio.create_task(app.stop())], timeout=STOP_SECONDS)
        if self._error:
            raise self._error

    async def wait_for_room(self) -> None:
        while self._waiting >= self._settings.batch_size and not self._stopping.is_set():
            self._room.clear()
            await self._room.wait()

    async def take(self, fetched: Fetched) -> None:
        if self._stopping.is_set():
            return
        decoded = decode(fetched)
        self.positions.update(decoded.offsets)
        self._waiting += len(decoded.events) + len(decoded.rejections)
        self._inbox.put(decoded)

    def assigned(self, active: bool) -> None:
        if active != self._active:
            topics = ", ".join(self._settings.topics)
            log.info("consuming %s" if active else "standing by: another worker has %s", topics)
        self._active = active
        if active and self._on_ready:
            on_ready, self._on_ready = self._on_ready, None
            on_ready()

    def _apply_until_stopped(self, loop: asyncio.AbstractEventLoop, app: App) -> None:
        pipeline, busy, has_run = self._pipeline, False, False
        while not self._stopping.is_set():
            if not self._active:
                pipeline.resign()
                self._stopping.wait(IDLE_SECONDS)
                continue
            has_run = True
            if decoded := self._next(0 if busy else IDLE_SECONDS):
                taken = len(decoded.events) + len(decoded.rejections)
                loop.call_soon_threadsafe(self._make_room, taken)
                self._apply(decoded)
                busy = True
            else:
                busy = pipeline.work()
            with _despite_failed_checkpoints():
                if offsets := pipeline.end_checkpoint():
                    asyncio.run_coroutine_threadsafe(app.commit_offsets(offsets), loop)
                if pipeline.checkpoint_is_due():
                    pipeline.begin_checkpoint()
        if has_run:
            with _despite_failed_checkpoints():
                pipeline.checkpoint()
                committing = app.commit_offsets(pipeline.position.by_partition())
                asyncio.run_coroutine_threadsafe(committing, loop).result()

    def _next(self, timeout: float) -> Decoded | None:
        """All that waits in the inbox, as one."""
        try:
            first = self._inbox.get(timeout=timeout)
        except queue.Empty:
            return None
        while not self._inbox.empty():
            more = self._inbox.get()
            first.events.extend(more.events)
            first.rejections.extend(more.rejections)
            first.offsets.update(more.offsets)
        return first

    def _apply(self, decoded: Decoded) -> None:
        if decoded.rejections:
            record, reason = decoded.rejections[0]
            where = f"{record.topic} partition {record.partition} offset {record.offset}"
            log.warning("rejected %d, the first at %s: %r", len(decoded.rejections), where, reason)
        while decoded.rejections:
            try:
                self._rejected.set_aside(decoded.rejections)
                break
            except UnavailableError as error:
                log.warning("cannot set them aside yet: %s", error)
                if self._stopping.wait(1):
                    return
        self._pipeline.apply(decoded.events, len(decoded.rejections), decoded.offsets)

    def _make_room(self, taken: int) -> None:
        self._waiting -= taken
        self._room.set()

    def _check(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        if not self._done.is_set():
            self._error = error
            self._done.set()
