"""The only module that knows Faust's internals. Its overrides depend on the pinned versions.

Stock Faust spends four asyncio tasks on each message, shares the partitions out among a group's
workers, and resumes from the group's offsets. Here an agent gets a whole fetch at a time, one
worker gets all of a shard's partitions, and it resumes from where its own state is.
"""

import asyncio
import hashlib
import logging
import tempfile
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, Protocol

import faust
from aiokafka.consumer.fetcher import OffsetResetStrategy
from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from aiokafka.coordinator.protocol import (
    ConsumerProtocolMemberAssignment,
    ConsumerProtocolMemberMetadata,
)
from aiokafka.errors import KafkaError, NoOffsetForPartitionError, OffsetOutOfRangeError
from faust.exceptions import ConsumerNotStarted
from faust.transport.drivers import aiokafka as driver

from ...store.errors import StateError
from ...store.serving.shards import Shard
from ...store.settings import Settings
from .messages import Fetched, Partition
from .security import security_options

__all__: list[str] = []

FETCH_WAIT_MS = 10
"""Faust fixes this at 1,500, and the embedded broker always waits it out."""
FETCH_BYTES = 128 * 1024
COMMIT_SECONDS = 3

_faust_log = logging.getLogger("faust")  # else a subclass would log as our module


class Sink(Protocol):
    """What the worker does with the log."""

    @property
    def positions(self) -> Mapping[Partition, int]:
        """The offset after the last record taken. Other partitions start at their first."""

    @property
    def topics(self) -> list[str]: ...

    async def wait_for_room(self) -> None: ...

    def note_lag(self, unfetched: int) -> None: ...

    async def take(self, fetched: Fetched) -> None: ...

    def assigned(self, active: bool) -> None:
        """This worker has the partitions, or it stands by."""


class App(faust.App):  # type: ignore[misc]
    """Feeds the topics to a sink. An error in the sink goes to `on_error`, and ends the feeding."""

    logger = _faust_log

    def __init__(
        self, settings: Settings, sink: Sink, on_error: Callable[[BaseException], None]
    ) -> None:
        super().__init__(
            group_of(settings),
            broker=[f"kafka://{broker}" for broker in settings.brokers],
            broker_client_id="ripplerec",
            broker_credentials=_credentials(settings),
            broker_session_timeout=6,
            broker_heartbeat_interval=1,
            broker_rebalance_timeout=10,
            broker_request_timeout=20,
            broker_max_poll_records=None,
            consumer_max_fetch_size=FETCH_BYTES,
            consumer_metadata_max_age_ms=10_000,
            datadir=tempfile.gettempdir(),  # Faust makes these two folders, and uses neither
            tabledir=tempfile.gettempdir(),
            stream_wait_empty=False,  # else shutdown hangs
            topic_allow_declare=False,
            topic_disable_leader=True,
            value_serializer="raw",
            web_enabled=False,
        )
        self.boot_strategy.enable_kafka_producer = False
        self.sink, self.on_sink_error = sink, on_error
        self.shard, self.is_active = Shard(*settings.shard_numbers), False
        self.fetches: dict[bytes, Fetched] = {}
        """What is on its way to the agent, by the value of the message that stands for it."""
        self.agent(self.topic(*sink.topics, acks=False), name="events")(self._agent())

    def _agent(self) -> Callable[[Any], Any]:
        async def consume(stream: AsyncIterator[bytes]) -> None:
            async for token in stream:
                try:
                    if fetched := self.fetches.pop(token, None):
                        await self.sink.take(fetched)
                except Exception as error:  # Faust would restart the agent, and skip the events
                    self.on_sink_error(error)
                    await asyncio.Event().wait()

        return consume

    async def commit_offsets(self, offsets: Mapping[Partition, int]) -> None:
        """For tools that watch lag. We never read them, so a failure does not matter."""
        thread = self.consumer._thread
        with suppress(KafkaError, ConsumerNotStarted, TimeoutError):
            await asyncio.wait_for(thread.call_thread(thread.commit_all, offsets), COMMIT_SECONDS)

    def _new_transport(self) -> Any:
        return _Transport(self.conf.broker_consumer, self, loop=self.loop)

    async def crash(self, reason: BaseException) -> None:
        self.on_sink_error(reason)


def group_of(settings: Settings) -> str:
    """Workers that would publish the same lists share a group, and stand by for each other."""
    names = repr([settings.namespace, sorted(settings.topics), settings.chosen()]).encode()
    group = settings.group or f"ripplerec-{hashlib.blake2b(names, digest_size=6).hexdigest()}"
    index, count = settings.shard_numbers
    return f"{group}-{index}of{count}" if count > 1 else group


def _credentials(settings: Settings) -> Any:
    options = security_options(settings)
    if not settings.kafka_sasl:
        return options["ssl_context"]
    return faust.SASLCredentials(
        username=options["sasl_plain_username"],
        password=options["sasl_plain_password"],
        ssl_context=options["ssl_context"],
        mechanism=options["sasl_mechanism"],
    )


class _AllToOne(RoundRobinPartitionAssignor):  # type: ignore[misc]
    """Gives a shard's partitions to one worker, the one that has them if it lives."""

    name = "ripplerec-all-to-one"

    def __init__(self, app: App) -> None:
        self._app = app

    def metadata(self, topics: Iterable[str]) -> Any:
        return ConsumerProtocolMemberMetadata(0, list(topics), bytes([self._app.is_active]))

    def assign(self, cluster: Any, members: Mapping[str, Any]) -> Any:
        chosen = max(members, key=lambda member: (members[member].user_data, member))
        nothing = dict.fromkeys(members, ConsumerProtocolMemberAssignment(0, [], b""))
        everything = super().assign(cluster, {chosen: members[chosen]})[chosen].assignment
        ours = [(topic, list(filter(self._app.shard.reads, some))) for topic, some in everything]
        return nothing | {chosen: ConsumerProtocolMemberAssignment(0, ours, b"")}


class _Thread(driver.AIOKafkaConsumerThread):  # type: ignore[misc]
    logger = _faust_log

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._fetch_max_wait_ms = FETCH_WAIT_MS
        consumer._isolation_level = "read_committed"
        consumer._partition_assignment_strategy = [_AllToOne(self.app)]
        return consumer

    def verify_event_path(self, now: float, tp: Any) -> None:
        """Faust's check would report every partition as stuck, as it sees few of our messages."""

    def unfetched(self) -> int:
        """Any thread may ask."""
        subscription = self._ensure_consumer()._subscription.subscription
        assignment = subscription and subscription.assignment
        states = map(assignment.state_value, assignment.tps) if assignment else ()
        return sum(max(0, s.lso - s._position) for s in states if s.lso and s._position is not None)

    async def commit_all(self, offsets: Mapping[Partition, int]) -> None:
        consumer = self._ensure_consumer()
        if owned := {p: offsets[p] for p in consumer.assignment() if p in offsets}:
            await consumer.commit(owned)

    async def seek_all(self, positions: Mapping[Partition, int]) -> None:
        consumer = self._ensure_consumer()
        unread = []
        for partition in consumer.assignment():
            if partition in positions:
                consumer.seek(partition, positions[partition])
            else:
                unread.append(partition)
        if unread:
            await consumer.seek_to_beginning(*unread)
        # From here on, an offset that the log no longer has is an error, and is never skipped.
        consumer._fetcher._default_reset_strategy = OffsetResetStrategy.NONE


class _Consumer(driver.Consumer):  # type: ignore[misc]
    logger = _faust_log
    app: App
    _must_seek = True

    def _new_consumer_thread(self) -> Any:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    async def on_partitions_assigned(self, assigned: set[Any], generation_id: int = 0) -> None:
        self.app.is_active = bool(assigned)
        self.app.sink.assigned(bool(assigned))
        await super().on_partitions_assigned(assigned, generation_id)

    async def seek_to_committed(self) -> Mapping[Any, int]:
        """Faust calls this after each rebalance. A fetch may be under way, so the seek waits."""
        self._must_seek = True
        return {}

    async def getmany(self, timeout: float) -> AsyncIterator[tuple[Any, Any]]:
        """One message for each fetch. What a rebalance interrupts is fetched again."""
        await self.app.sink.wait_for_room()
        if not self.flow_active:
            await self.wait(self.can_resume_flow)
            return
        if self._must_seek:
            self._must_seek = False
            self.app.fetches.clear()
            self._read_offset.clear()
            await self._thread.call_thread(self._thread.seek_all, dict(self.app.sink.positions))
        try:
            fetched, _ = await self._wait_next_records(timeout)
        except NoOffsetForPartitionError:  # the broker was asked before our seek
            self._must_seek = True
            return
        except OffsetOutOfRangeError as error:
            ((topic, number), offset), *_ = error.args[0].items()
            self.app.on_sink_error(
                StateError(
                    f"{topic} partition {number} no longer has offset {offset}: start again to see "
                    "whether that needs --accept-gap or --adopt-log"
                )
            )
            return
        self._must_seek |= not self.flow_active
        self.app.sink.note_lag(self._thread.unfetched())
        if fetched and not self._must_seek and not self.should_stop:
            partition, records = next(iter(fetched.items()))
            message = self._to_message(partition, records[-1])
            message.key, message.value = None, b"%d" % id(fetched)
            self.app.fetches[message.value] = fetched
            yield partition, message


class _Transport(driver.Transport):  # type: ignore[misc]
    Consumer = _Consumer
