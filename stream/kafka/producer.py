"""The client with which apps send events to Kafka."""

import threading
import time
from collections import deque
from collections.abc import Iterable, Mapping
from datetime import UTC, date, datetime
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

from kafka.errors import KafkaError

from ...store.attributes import UNREADABLE, Attribute
from ...store.errors import InvalidEventError, UnavailableError
from ...store.events import MAX_TOPIC_ITEMS, Event, Impression, Item, Watch, parse_event
from ...store.settings import Settings
from .clients import GRACE_SECONDS, STATELESS, bounded, discard_producer, new_producer
from .encoding import Encoder
from .failures import cause_since, error_for, reaching
from .impression_topic import ImpressionDestination
from .topic_creation import create_event_topics

if TYPE_CHECKING:
    from ...store.ranking.topics import Topic

__all__ = ["Producer"]

MAX_UNCONFIRMED = 20_000
"""`send` waits for Kafka when this many events are unconfirmed, which bounds memory."""
MIN_CONNECT_SECONDS = 2.0
"""Connecting and creating the topic may take this long, however short the time-out."""

Id = str | int
Time = float | str | datetime | None
Kind = Literal["user", "item", "tag"]


class _PendingSend(NamedTuple):
    """An event that has been handed to kafka-python."""

    future: Any
    topic: str
    deadline: float
    """The event has failed if it is unconfirmed at this reading of `time.monotonic`."""


class Producer:
    """Validates events and sends them to Kafka in the background. Threads may share one.

    It connects at once, and creates the topic if that is missing. Impressions go to a topic of
    their own, which the first of them creates. Close the producer, or use it in a `with` block, so
    that the last events are delivered:

        with Producer("localhost:9092") as producer:
            producer.watch("ann", "video-7", fraction=0.8)

    An id is a text of 1 to 1,024 characters, or an integer, which stands for its decimal text. A
    time, `ts`, is a `datetime`, an ISO 8601 text, or a number of Unix seconds, milliseconds or
    microseconds. Without a zone it is in UTC. An event without `ts` gets the time of the call, and
    always a later one than the event before it.

    A bad event raises `InvalidEventError` and is not sent. An event that Kafka has not taken within
    `timeout` seconds makes a later call raise `UnavailableError`, at the latest `flush` or `close`.
    Sending it again is harmless. The producer works again once Kafka does.

    Args:
        kafka: The `HOST:PORT` of a broker, or of several with commas between them.
        topic: The topic that the worker reads.
        timeout: How long Kafka may take to accept an event, in seconds. No call waits much longer.
        settings: They take the place of `kafka` and `topic`, and can give credentials and
            certificates. `load_settings()` reads them from the environment and the settings file.

    Raises:
        UnavailableError: Kafka cannot be reached, or denies us the topic.
        SettingsError: A setting is invalid, or names a file that cannot be read.
    """

    def __init__(
        self,
        kafka: str = "localhost:9092",
        topic: str = "ripplerec.events",
        *,
        timeout: float = 30.0,
        settings: Settings | None = None,
    ) -> None:
        self._settings = settings or Settings.of(kafka=kafka, topic=topic)
        self._topic = self._settings.topics[0]
        self._timeout = timeout
        self._client = bounded(self._settings, max(timeout, MIN_CONNECT_SECONDS), self._connect)
        self._impressions = ImpressionDestination(self._settings, max(timeout, MIN_CONNECT_SECONDS))
        self.topics: set[str] = set()
        """The topics to which events have been sent."""
        self._encoder = Encoder()
        self._lock = threading.Lock()
        self._unconfirmed: deque[_PendingSend] = deque()
        self._closed = False

    def watch(
        self,
        user: Id,
        item: Id,
        fraction: float | None = None,
        weight: float | None = None,
        ts: Time = None,
        *,
        list_id: Id | None = None,
    ) -> None:
        """Send that a user has watched an item.

        Args:
            user: The viewer's id.
            item: The item's id.
            fraction: The share of the item that was played, from 0 to 1, or None for all of it.
                Below the worker's `min_fraction`, the watch only marks the item as seen.
            weight: A positive factor on how much the watch counts, or None for 1.
            ts: When it happened, or None for now.
            list_id: The `list_id` of the result that the item was chosen from, if any.
        """
        fields = {"user": user, "item": item, "fraction": fraction, "weight": weight}
        event = parse_event(_with_time("watch", ts, fields | {"list_id": list_id}))
        assert isinstance(event, Watch)
        if event.list_id == UNREADABLE:
            raise InvalidEventError(f"`list_id` is no id: {list_id!r:.100}", field="list_id")
        self.send(event)

    def unwatch(self, user: Id, item: Id, ts: Time = None) -> None:
        """Undo a user's watches of an item.

        Args:
            user: The viewer's id.
            item: The item's id.
            ts: Watches up to this time are undone. None means now.
        """
        self._send("unwatch", ts, user=user, item=item)

    def dislike(self, user: Id, item: Id, ts: Time = None) -> None:
        """Never recommend an item to a user, and stop counting their watches of it.

        Args:
            user: The user's id.
            item: The item's id.
            ts: When it happened, or None for now.
        """
        self._send("dislike", ts, user=user, item=item)

    def undislike(self, user: Id, item: Id, ts: Time = None) -> None:
        """Undo a dislike.

        Args:
            user: The user's id.
            item: The item's id.
            ts: A dislike up to this time is undone. None means now.
        """
        self._send("undislike", ts, user=user, item=item)

    def like(self, user: Id, item: Id, ts: Time = None) -> None:
        """Send a full view, with stronger interest that a later watch does not overwrite.

        Args:
            user: The user's id.
            item: The item's id.
            ts: When it happened, or None for now.
        """
        self._send("like", ts, user=user, item=item)

    def unlike(self, user: Id, item: Id, ts: Time = None) -> None:
        """Undo a like, and leave its view.

        Args:
            user: The user's id.
            item: The item's id.
            ts: A like up to this time is undone. None means now.
        """
        self._send("unlike", ts, user=user, item=item)

    def impression(
        self, user: Id, items: Iterable[Id], list_id: Id | None = None, ts: Time = None
    ) -> None:
        """Send that some items were shown to a user. It is no view, and marks none as seen.

        Args:
            user: The user's id.
            items: The items' ids, in the order in which they were shown.
            list_id: The id of the list that they were in, if it has one.
            ts: When it happened, or None for now.
        """
        shown = items if isinstance(items, str) else list(items)  # Text is refused, and not split.
        self._send("impression", ts, user=user, items=shown, list_id=list_id)

    def tag(self, user: Id | None, item: Id, tag: str, ts: Time = None) -> None:
        """Send that an item has been given a tag. That does not count as a watch.

        Args:
            user: The id of the user who gave it, or None if no user did.
            item: The item's id.
            tag: The tag. Case, outer spaces and Unicode form do not matter.
            ts: When it happened, or None for now.
        """
        self._send("tag", ts, user=user, item=item, tag=tag)

    def untag(self, user: Id | None, item: Id, tag: str, ts: Time = None) -> None:
        """Undo a tagging.

        Args:
            user: The id of the user who gave the tag, or None if no user did.
            item: The item's id.
            tag: The tag.
            ts: A tagging up to this time is undone. None means now.
        """
        self._send("untag", ts, user=user, item=item, tag=tag)

    def link(
        self, kind: Kind, source: Id, target: Id, weight: float | None = None, ts: Time = None
    ) -> None:
        """Link two users, two items or two tags, such as friends or related videos.

        Args:
            kind: What both ends are: `user`, `item` or `tag`.
            source: One end. A link has no direction, and one from a node to itself is ignored.
            target: The other end.
            weight: A positive factor on how much the link counts, or None for 1.
            ts: When it happened, or None for now.
        """
        self._send("link", ts, kind=kind, source=source, target=target, weight=weight)

    def unlink(self, kind: Kind, source: Id, target: Id, ts: Time = None) -> None:
        """Undo a link.

        Args:
            kind: What both ends are: `user`, `item` or `tag`.
            source: One end.
            target: The other end.
            ts: A link made up to this time is undone. None means now.
        """
        self._send("unlink", ts, kind=kind, source=source, target=target)

    def item(
        self,
        item: Id,
        title: str | None = None,
        description: str | None = None,
        tags: Iterable[str] | None = None,
        attributes: Mapping[str, Attribute] | None = None,
        ts: Time = None,
        *,
        published: Time | date = None,
        available_from: Time | date = None,
        available_until: Time | date = None,
        set_attributes: Mapping[str, Attribute | None] | None = None,
    ) -> None:
        """Add an item to the catalogue or change its entry, and restore it if it was removed.

        Each field that is given replaces the old one. A field that is None stays as it was.

        Args:
            item: The item's id.
            title: The name that people see, and that `search` looks in.
            description: A longer text about the item.
            tags: Up to 1,000 tags.
            attributes: Values by name, such as `{"age": 12}`, by which lists can be filtered. Each
                is text, a number, a boolean, or a list of those.
            ts: When it happened, or None for now.
            published: When the item came out, which orders `latest`.
            available_from: The item is not served before this time.
            available_until: The item is not served from this time on.
            set_attributes: Attributes to change, which leaves the others. None deletes one.
        """
        # A single text is left for validation to refuse, and not taken as a list of its letters.
        tag_list = tags if tags is None or isinstance(tags, str) else list(tags)
        fields = {
            "item": item,
            "title": title,
            "description": description,
            "tags": tag_list,
            "attributes": attributes,
            "published": published,
            "available_from": available_from,
            "available_until": available_until,
            "set_attributes": set_attributes,
        }
        event = parse_event(_with_time("item", ts, fields))
        assert isinstance(event, Item)
        for name in event.unreadable_fields():
            raise InvalidEventError(f"`{name}` cannot be read: {fields[name]!r:.100}", field=name)
        self.send(event)

    def remove_item(self, item: Id, ts: Time = None) -> None:
        """Stop serving an item and counting its watches, until a later call of `item`.

        Args:
            item: The item's id.
            ts: When it happened, or None for now.
        """
        self._send("remove_item", ts, item=item)

    def block_item(self, item: Id, ts: Time = None) -> None:
        """Take an item down until a later call of `unblock_item`. No call of `item` restores it.

        Args:
            item: The item's id.
            ts: When it happened, or None for now.
        """
        self._send("block_item", ts, item=item)

    def unblock_item(self, item: Id, ts: Time = None) -> None:
        """Lift a takedown.

        Args:
            item: The item's id.
            ts: A takedown from before this time is lifted. None means now.
        """
        self._send("unblock_item", ts, item=item)

    def edit_topic(
        self, topic: "Topic", name: str | None = None, hidden: bool | None = None, ts: Time = None
    ) -> None:
        """Rename a topic, hide it, or undo either. What is None stays as it was.

        Args:
            topic: The topic as `Reader.topic` gives it, without `k`. By its items the edit finds it
                again if its id changes.
            name: Its new name, or an empty text for the one that the worker finds.
            hidden: Whether to leave it out of pages and of the lists of topics.
            ts: When it happened, or None for now.
        """
        from ...store.ranking.topics import Topic  # It loads NumPy, which sending does not need.

        if not isinstance(topic, Topic):
            raise TypeError("`topic` is what `Reader.topic` returns, and not its id")
        items = topic.items[:MAX_TOPIC_ITEMS]
        self._send("edit_topic", ts, topic=topic.id, name=name, hidden=hidden, items=items)

    def merge_user(self, source: Id, target: Id, ts: Time = None) -> None:
        """Give one user's events, past and late, to another, as when a visitor signs in.

        Args:
            source: The id that the visitor has had so far.
            target: The id of their account. Erasing it erases both.
            ts: When it happened, or None for now.
        """
        self._send("merge_user", ts, source=source, target=target)

    def erase_user(self, user: Id, ts: Time = None) -> None:
        """Delete everything about a user.

        Args:
            user: The user's id.
            ts: All up to this time is deleted, and older events that arrive later are refused.
                None means now.
        """
        self._send("erase_user", ts, user=user)

    def send(self, event: Mapping[str, object] | Event) -> None:
        """Send an event of any type, without waiting for Kafka to confirm it.

        Args:
            event: An event, or its fields, such as `{"type": "watch", "user": "u1", "item": "v9"}`.

        Raises:
            InvalidEventError: The event is invalid, and has not been sent.
            UnavailableError: Kafka did not take an earlier event, or cannot take this one. This
                one has not been sent.
        """
        if self._must_flush():
            self.flush()
        sent = self._enqueue(event)
        with self._lock:
            self._unconfirmed.append(sent)

    def deliver(self, events: Iterable[Mapping[str, object] | Event]) -> dict[int, str]:
        """Send the valid events of a batch, and wait until Kafka has them.

        Unlike `flush`, it does not wait for events that other calls have sent.

        Args:
            events: Events or their fields, as `send` takes them.

        Returns:
            The reason why each invalid event was not sent, by its index in the batch.

        Raises:
            UnavailableError: Kafka did not take some of the valid events.
        """
        refused = {}
        sent = []
        for index, event in enumerate(events):
            try:
                sent.append(self._enqueue(event))
            except InvalidEventError as error:
                refused[index] = str(error)
        self._confirm(sent)
        return refused

    def flush(self) -> None:
        """Wait until Kafka has every event sent so far.

        Raises:
            UnavailableError: Kafka did not take some of them. They are not tried again.
        """
        with self._lock:
            waiting = list(self._unconfirmed)
        try:
            self._confirm(waiting)
        except UnavailableError:
            self._forget(waiting)
            raise
        self._forget(waiting)

    def close(self) -> None:
        """Flush, and disconnect even if that raises. Closing again does nothing."""
        if not self._closed:
            self._closed = True
            try:
                self.flush()
            finally:
                self._client.close(timeout=GRACE_SECONDS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _connect(self) -> Any:
        """Create the topic if it is missing, and return a producer of kafka-python's for it."""
        seconds = max(self._timeout, MIN_CONNECT_SECONDS)
        create_event_topics(self._settings, [self._topic], seconds)
        client = new_producer(
            self._settings,
            seconds,
            linger_ms=2,
            request_timeout_ms=int(self._timeout * 500),  # Half, to leave time for a retry.
            delivery_timeout_ms=int(self._timeout * 1000),
            **STATELESS,
        )
        try:
            with reaching(self._settings, right="WRITE", topic=self._topic):
                client.partitions_for(self._topic)  # So no `send` has to wait for them.
        except UnavailableError:
            discard_producer(client)
            raise
        return client

    def _enqueue(self, event: Mapping[str, object] | Event) -> _PendingSend:
        """Validate an event, and hand it to kafka-python."""
        if self._closed:
            raise ValueError("the producer is closed")
        event = parse_event(event)
        key, value = self._encoder.message(event)
        topic = self._impressions.topic() if type(event) is Impression else self._topic
        try:
            with reaching(self._settings, right="WRITE", topic=topic):
                future = self._client.send(topic, value, key)
        except UnavailableError:
            self._impressions.note_failure(topic)
            raise
        self.topics.add(topic)
        return _PendingSend(future, topic, time.monotonic() + self._timeout + GRACE_SECONDS)

    def _must_flush(self) -> bool:
        """Drop the confirmed events, and return whether the oldest has failed or too many wait."""
        with self._lock:
            waiting = self._unconfirmed
            while waiting and waiting[0].future.succeeded():
                waiting.popleft()
            if not waiting:
                return False
            oldest = waiting[0]
            has_failed = oldest.future.failed() or time.monotonic() > oldest.deadline
            return has_failed or len(waiting) >= MAX_UNCONFIRMED

    def _confirm(self, sent: list[_PendingSend]) -> None:
        """Wait for each event until its deadline, and raise `UnavailableError` if any failed."""
        failures = []
        for future, topic, deadline in sent:
            try:
                future.get(timeout=max(0, deadline - time.monotonic()))
            except (KafkaError, OSError) as error:
                failures.append((error, topic))
                self._impressions.note_failure(topic)
        if failures:
            first_error, topic = failures[0]
            cause = cause_since(time.time() - self._timeout, first_error, "WRITE", topic)
            what_failed = (
                f"Kafka at {self._settings.kafka} did not take {len(failures)} of the events"
            )
            raise error_for(what_failed, cause)

    def _forget(self, settled: list[_PendingSend]) -> None:
        """Stop tracking some events. Those that other threads have sent meanwhile stay."""
        settled_ids = set(map(id, settled))
        with self._lock:
            while self._unconfirmed and id(self._unconfirmed[0]) in settled_ids:
                self._unconfirmed.popleft()

    def _send(self, event_type: str, ts: Time, /, **fields: object) -> None:
        self.send(_with_time(event_type, ts, fields))


def _with_time(event_type: str, ts: Time, fields: Mapping[str, object]) -> dict[str, object]:
    """Return all the fields of an event, given its own."""
    if isinstance(ts, datetime):
        with_zone = ts if ts.tzinfo else ts.replace(tzinfo=UTC)
        ts = with_zone.timestamp()
    return {"type": event_type, "ts": ts, **fields}
