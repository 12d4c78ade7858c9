"""The only module that knows Faust's internals. Its overrides depend on the pinned versions.

Stock Faust spends four asyncio tasks on each message, shares the partitions out among a group's
workers, and resumes from the group's offsets. Here an agent gets a whole fetch at a time, and each
worker reads all of a shard's partitions, from where its own state is. The group only elects the
one that publishes: that worker is assigned the partitions, and the others read them unassigned.
"""

import asyncio
import itertools
import logging
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import aiokafka.client
import faust
from aiokafka import AIOKafkaConsumer
from aiokafka.consumer.fetcher import OffsetResetStrategy
from aiokafka.coordinator.protocol import ConsumerProtocolMemberAssignment
from aiokafka.errors import KafkaError, NoOffsetForPartitionError, OffsetOutOfRangeError
from aiokafka.protocol.metadata import MetadataRequest
from faust.exceptions import ConsumerNotStarted
from faust.transport.drivers import aiokafka as driver
from faust.types import ConsumerMessage

from ...store.records.shards import Shard
from ...store.settings import Settings
from .election import AllToOneAssignor, Candidacy, group_of
from .fetch_pacing import FETCH_WAIT_MS, FetchPacer
from .headers import allow_in_aiokafka
from .messages import Fetch, Partition
from .security import aiokafka_security_options
from .unpacking import give_plain_records

__all__: list[str] = []

FETCH_BYTES = 128 * 1024
"""A fetch asks for this much of each partition."""
PARTIAL_WAIT_SECONDS = 0.05
"""While some partitions are left out for lack of room, that is looked at again this often."""
UNTAKEN_WAIT_SECONDS = 0.005
"""The next fetch waits this long for the last one's records to be taken, so that it can ask for
every partition. Those of a full partition are not taken, and aiokafka would wait for 0.2 s."""
SESSION_SECONDS = 6
REBALANCE_SECONDS = 10
REQUEST_SECONDS = 20
COMMIT_SECONDS = 3
LEAVE_SECONDS = 3
RETRY_SECONDS = 0.5
ANY_HEADERS_SECONDS = 10
"""The slower parser is used for this long, after a header that the usual one cannot read."""

_faust_log = logging.getLogger("faust")  # else a subclass would log as our module

# aiokafka asks a broker to create any topic that it subscribes to and that has been deleted. The
# topic of an input is not ours to create, and it has no option for this.
aiokafka.client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)


class Sink(Protocol):
    """The worker as the consumer sees it, which takes records and news of elections and errors."""

    @property
    def positions(self) -> Mapping[Partition, int]:
        """Where to read from after `rewind`. Other partitions start at their first offset."""

    @property
    def full(self) -> Collection[Partition]:
        """The partitions of which it can take no more for now."""

    @property
    def topics(self) -> list[str]:
        """The names of the topics to read."""

    @property
    def candidacy(self) -> Candidacy:
        """What the worker would report of itself in an election now."""

    @property
    def has_long_polls(self) -> bool:
        """Whether the broker ends a fetch's wait when a message comes."""

    @property
    def needs_seek(self) -> bool:
        """Whether it has dropped records, or wants them again, since `rewind`."""

    def rewind(self) -> Collection[str]:
        """Drop all after `positions`, for a seek. Return the topics not to read until the next."""

    async def wait_for_room(self) -> None:
        """Return when the sink can take another fetch."""

    def take(self, fetch: Fetch) -> None:
        """Accept the next records of the log."""

    def assigned(self, is_elected: bool) -> None:
        """Note the result of an election: this worker has the partitions, or it stands by."""

    def note_error(self, error: BaseException) -> None:
        """Note an error of the consumer's. It tries again, so one that lasts is noted again."""

    def note_out_of_range(self) -> None:
        """Note that the log does not have an offset that was asked for."""

    def fail(self, error: BaseException) -> None:
        """Note that `take` has raised this error. It is given nothing more."""


class App(faust.App):  # type: ignore[misc]
    """A Faust app that feeds the topics to a sink. Once `has_crashed`, it must be replaced.

    Args:
        settings: The brokers, their credentials, the shard, and what the group's name is made from.
        sink: What takes the records.
    """

    logger = _faust_log

    def __init__(self, settings: Settings, sink: Sink) -> None:
        super().__init__(
            group_of(settings),
            env={},  # else variables such as BROKER_URL override these arguments
            broker=[f"kafka://{broker}" for broker in settings.brokers],
            broker_session_timeout=SESSION_SECONDS,
            broker_request_timeout=REQUEST_SECONDS,
            datadir=tempfile.gettempdir(),  # Faust makes these two folders, and uses neither
            tabledir=tempfile.gettempdir(),
            stream_wait_empty=False,  # else shutdown hangs
            topic_allow_declare=False,
            topic_disable_leader=True,
            value_serializer="raw",
            web_enabled=False,
        )
        self.boot_strategy.enable_kafka_producer = False
        self.settings = settings
        self.sink = sink
        self.shard = Shard(*settings.shard_numbers)
        self.is_elected = False
        self.has_joined = False
        self.has_crashed = False
        self.wants_election = False
        """Set this to have the group elect anew."""
        self.pacer: FetchPacer | None = None
        """It is set once the consumer has started, if the broker has long polls."""
        self.fetches: dict[bytes, Fetch] = {}
        """These are on their way to the agent, by the value of the message that stands for each."""
        self.agent(self.topic(*sink.topics, acks=False), name="events")(self._agent())

    def rank(self) -> bytes:
        """Return this worker's rank in an election. An app that has crashed comes last."""
        return b"" if self.has_crashed else self.sink.candidacy.rank(self.is_elected)

    def _agent(self) -> Callable[[Any], Any]:
        async def consume(stream: AsyncIterator[bytes]) -> None:
            async for token in stream:
                try:
                    fetch = self.fetches.pop(token, None)
                    if fetch and not self.has_crashed:
                        self.sink.take(fetch)
                except Exception as error:  # Faust would restart the agent, and skip the events
                    self.sink.fail(error)
                    await asyncio.Event().wait()

        return consume

    async def commit_offsets(self, offsets: Mapping[Partition, int]) -> None:
        """Commit offsets to the group, if this worker is elected, for tools that watch lag.

        We never read them, so a failure does not matter.
        """
        if self.is_elected:
            thread = self.consumer._thread
            with suppress(KafkaError, ConsumerNotStarted, TimeoutError):
                committing = thread.call_thread(thread.commit_all, offsets)
                await asyncio.wait_for(committing, COMMIT_SECONDS)

    def _new_transport(self) -> Any:
        return _Transport(self.conf.broker_consumer, self, loop=self.loop)

    async def crash(self, reason: BaseException) -> None:
        """Mark the app as crashed, and tell the sink the first cause. Faust calls this too."""
        if not self.has_crashed:
            self.has_crashed = True
            self.sink.note_error(reason)


class _Thread(driver.AIOKafkaConsumerThread):  # type: ignore[misc]
    """Faust's consumer thread, with our election and our own offsets."""

    logger = _faust_log
    app: App
    _sought: Any = None
    """This is the assignment whose partitions have been moved to the sink's positions."""
    _allows_any_headers_until = 0.0

    def _create_worker_consumer(self, transport: Any) -> Any:
        settings = self.app.settings
        self._assignor = AllToOneAssignor(self.app.shard, self.app.rank)
        return AIOKafkaConsumer(
            bootstrap_servers=settings.brokers,
            client_id="ripplerec",
            group_id=group_of(settings),
            partition_assignment_strategy=[self._assignor],
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            fetch_max_wait_ms=FETCH_WAIT_MS,
            max_partition_fetch_bytes=FETCH_BYTES,
            max_poll_interval_ms=2**31 - 1,
            session_timeout_ms=SESSION_SECONDS * 1000,
            heartbeat_interval_ms=1000,
            rebalance_timeout_ms=REBALANCE_SECONDS * 1000,
            request_timeout_ms=REQUEST_SECONDS * 1000,
            metadata_max_age_ms=10_000,
            **aiokafka_security_options(settings),
        )

    async def on_start(self) -> None:
        await super().on_start()
        coordinator = self._ensure_consumer()._coordinator
        self._complete_join = coordinator._on_join_complete
        coordinator._on_join_complete = self._join_with_every_partition
        fetcher = self._ensure_consumer()._fetcher
        fetcher._prefetch_backoff = UNTAKEN_WAIT_SECONDS
        give_plain_records(fetcher)
        if self.app.sink.has_long_polls:
            self.app.pacer = FetchPacer(fetcher)
        self._supervising = asyncio.ensure_future(self._supervise())

    def on_crash(self, *_: object, **__: object) -> None:
        """Do nothing, where Faust prints a traceback. The app is told too, and names the cause."""

    def _start_thread(self) -> None:
        with suppress(Exception):  # It has been through `on_crash`.
            super()._start_thread()

    async def on_thread_stop(self) -> None:
        """Leave the group within a bounded time, since that would wait for a broker that hangs."""
        leaving = asyncio.ensure_future(super().on_thread_stop())
        await asyncio.wait([leaving], timeout=LEAVE_SECONDS)
        if self._consumer is not None and not leaving.done():
            await self._consumer._client.close()

    async def _join_with_every_partition(
        self, generation: int, member: str, protocol: str, assignment: bytes
    ) -> None:
        """Complete a join. A worker that was assigned nothing takes all the shard's partitions."""
        client = self._ensure_consumer()._client
        self.app.is_elected = bool(ConsumerProtocolMemberAssignment.decode(assignment).partitions())
        if not self.app.is_elected:
            await client.force_metadata_update()
            assignment = self._assignor.full_assignment(
                client.cluster, self.app.sink.topics
            ).encode()
        await self._complete_join(generation, member, protocol, assignment)

    async def _supervise(self) -> None:
        """Pass on the consumer's errors, and rejoin the group when an election is wanted.

        aiokafka's coordinator waits until its error is fetched, which Faust never does.
        """
        consumer = self._ensure_consumer()
        coordinator = consumer._coordinator
        while True:
            await asyncio.sleep(RETRY_SECONDS)
            if consumer._closed:
                return
            for task in (coordinator._coordination_task, consumer._fetcher.error_future):
                if task.done():
                    await self.app.crash(_cause_of_end(task))
                    return
            try:
                coordinator.check_errors()
            except KafkaError as error:
                self.app.sink.note_error(error)
                coordinator.request_rejoin()  # which starts its heartbeat again
            if self.app.wants_election:
                self.app.wants_election = False
                coordinator.request_rejoin()

    def verify_event_path(self, now: float, tp: Any) -> None:
        """Skip Faust's check, which sees few of our messages and calls every partition stuck."""

    async def _fetch_records(self, consumer: Any, *arguments: Any, **options: Any) -> Fetch | None:
        """Return a fetch with every partition's position, or None if they must be sought again."""
        allow_in_aiokafka(time.monotonic() < self._allows_any_headers_until)
        try:
            records = await super()._fetch_records(consumer, *arguments, **options)
        except UnicodeDecodeError:
            self._allows_any_headers_until = time.monotonic() + ANY_HEADERS_SECONDS
            allow_in_aiokafka(True)
            return None
        assignment = consumer._subscription.subscription.assignment
        if assignment is not self._sought:
            return None
        states = {partition: assignment.state_value(partition) for partition in assignment.tps}
        reached = {
            partition: state.position
            for partition, state in states.items()
            if state.has_valid_position
        }
        ends = {
            partition: state.lso
            for partition, state in states.items()
            if state.lso is not None and state.lso >= 0
        }
        is_behind = any(offset < ends.get(partition, 0) for partition, offset in reached.items())
        if self.app.pacer and records and not is_behind:
            self.app.pacer.pause()
        return Fetch(records, reached, ends)

    async def commit_all(self, offsets: Mapping[Partition, int]) -> None:
        """Commit those of the offsets whose partitions are assigned."""
        consumer = self._ensure_consumer()
        owned = {
            partition: offsets[partition]
            for partition in consumer.assignment()
            if partition in offsets
        }
        if owned:
            await consumer.commit(owned)

    async def seek_all(self, positions: Mapping[Partition, int], paused: Collection[str]) -> None:
        """Move every assigned partition to its position, or to its start if it has none.

        Args:
            positions: The offsets to read from.
            paused: The topics that are not to be fetched until the next seek.
        """
        consumer = self._ensure_consumer()
        self._sought = consumer._subscription.subscription.assignment
        for partition in consumer.assignment():
            consumer.seek(partition, positions.get(partition, 0))
            if partition.topic in paused:
                consumer.pause(partition)
            else:
                consumer.resume(partition)
        # From here on, an offset that the log no longer has is an error, and is never skipped.
        consumer._fetcher._default_reset_strategy = OffsetResetStrategy.NONE


def _cause_of_end(task: "asyncio.Future[object]") -> BaseException:
    error = None if task.cancelled() else task.exception()
    return (error and (error.__cause__ or error)) or KafkaError("the consumer has stopped")


class _Consumer(driver.Consumer):  # type: ignore[misc]
    """Faust's consumer, which passes on one message for each fetch."""

    logger = _faust_log
    app: App
    _must_seek = True
    _tokens = itertools.count()

    def _new_consumer_thread(self) -> Any:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    async def on_partitions_assigned(self, assigned: set[Any], generation_id: int = 0) -> None:
        self.app.has_joined = True
        if not self.app.has_crashed:
            self.app.sink.assigned(self.app.is_elected)
        await super().on_partitions_assigned(assigned, generation_id)

    async def _getmany(self, active_partitions: set[Any], timeout: float) -> Any:
        """Leave out the full partitions. aiokafka keeps one fetch of each, and asks for no more."""
        if not (full := self.app.sink.full):
            return await super()._getmany(active_partitions, timeout)
        if wanted := active_partitions.difference(full):
            return await super()._getmany(wanted, PARTIAL_WAIT_SECONDS)
        await asyncio.sleep(PARTIAL_WAIT_SECONDS)  # To aiokafka, no partitions would mean all.
        return Fetch({}, {})

    async def seek_to_committed(self) -> Mapping[Any, int]:
        """Put off the seek that Faust asks for after a rebalance, as a fetch may be under way."""
        self._must_seek = True
        return {}

    async def getmany(self, timeout: float) -> AsyncIterator[tuple[Any, Any]]:
        """Yield one message for a fetch. What a rebalance or an error cuts off is fetched again."""
        await self.app.sink.wait_for_room()
        if not self.flow_active:
            await self.wait(self.can_resume_flow)
            return
        try:
            fetch = await self._next_fetch(timeout)
        except NoOffsetForPartitionError:  # the broker was asked before our seek
            self._must_seek = True
            return
        except KafkaError as error:
            if isinstance(error, OffsetOutOfRangeError):
                self.app.sink.note_out_of_range()
            else:
                self.app.sink.note_error(error)
            self._must_seek = True
            await self.sleep(RETRY_SECONDS)
            return
        except Exception as error:  # Faust would stop fetching, and tell nobody.
            await self.app.crash(error)
            raise
        if fetch and not self.should_stop:
            partition, offset = next(iter(fetch.reached.items()))
            topic, number = partition
            token = b"%d" % next(self._tokens)
            self.app.fetches[token] = fetch
            message = ConsumerMessage(
                topic=topic,
                partition=number,
                offset=offset,
                timestamp=0.0,
                timestamp_type=0,
                headers=None,
                key=None,
                value=token,
                checksum=None,
                tp=partition,
                generation_id=self.app.consumer_generation_id,
            )
            yield partition, message

    async def _next_fetch(self, timeout: float) -> Fetch | None:
        """Return the next fetch, or None if no offset has moved or a seek must come first."""
        if self._must_seek or self.app.sink.needs_seek:
            self._must_seek = False
            self.app.fetches.clear()
            self._read_offset.clear()
            paused = self.app.sink.rewind()
            self._reached = dict(self.app.sink.positions)
            await self._thread.call_thread(self._thread.seek_all, dict(self._reached), paused)
        fetch, _ = await self._wait_next_records(timeout)
        self._must_seek |= not (self.flow_active and isinstance(fetch, Fetch))
        if self._must_seek:
            return None
        moved = {
            partition: offset
            for partition, offset in fetch.reached.items()
            if offset != self._reached.get(partition, 0)
        }
        self._reached |= moved
        return fetch._replace(reached=moved) if moved else None


class _Transport(driver.Transport):  # type: ignore[misc]
    Consumer = _Consumer
