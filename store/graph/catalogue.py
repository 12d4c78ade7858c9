"""What the events about the catalogue say of each item."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, assert_never

import msgspec

from .. import events as ev
from ..attributes import Attribute

FIELDS = ("title", "description", "tags", "attributes")
"""These fields of an `Item` event are kept, each with the time at which it was last given."""
NEVER = -math.inf
"""This is the time of what has not happened."""

_TAGS = FIELDS.index("tags")
_ATTRIBUTES = FIELDS.index("attributes")
_SINGLE_TIMES = ("listed_at", "removed_at", "first_listed_at", "blocked_at", "unblocked_at")


class Entry(msgspec.Struct, array_like=True, gc=False):
    """An item's metadata, in which each field keeps its latest value.

    On a tie, one of `FIELDS` keeps the value that came last. All others keep the same value in any
    order: a takedown, the narrower window, a deleted attribute, or else the greater value.

    Checkpoints store the fields by position, so a new one goes to the end and has a default.
    """

    title: str = ""
    description: str = ""
    tags: list[str] = []
    attributes: dict[str, Attribute] = {}
    """Those of the latest `attributes`, with the changes that `set_attributes` has made since."""
    times: list[float] = msgspec.field(default_factory=lambda: [NEVER] * len(FIELDS))
    """The time of the event that each of `FIELDS` comes from."""
    listed_at: float = NEVER
    """The time of the latest `item` event."""
    removed_at: float = NEVER
    """The time of the latest `remove_item` event."""
    first_listed_at: float = NEVER
    """The time of the earliest `item` event, unless the entry is from a checkpoint without it."""
    blocked_at: float = NEVER
    unblocked_at: float = NEVER
    dates: dict[str, tuple[float, float]] = {}
    """For each of `ITEM_TIMES` that was given, the time of its event and its value."""
    attribute_times: dict[str, float] = {}
    """When `set_attributes` last changed or deleted each attribute, since the last `attributes`."""

    @property
    def listed(self) -> bool:
        """Whether there has been an `item` event, even if the item was removed afterwards."""
        return self.listed_at > NEVER

    @property
    def is_blocked(self) -> bool:
        """Whether a takedown stands."""
        return NEVER < self.blocked_at >= self.unblocked_at

    @property
    def hidden(self) -> bool:
        """Whether the item is blocked, or has been removed and not listed again later."""
        return self.is_blocked or NEVER < self.removed_at >= self.listed_at

    @property
    def has_tags(self) -> bool:
        """Whether any event has given `tags`, even as an empty list."""
        return self.times[_TAGS] > NEVER

    @property
    def known_since(self) -> float:
        """The time of the earliest `item` event that is remembered, or infinity."""
        times = (self.first_listed_at, self.listed_at, *self.times)
        return min((time for time in times if time > NEVER), default=math.inf)

    def date(self, name: str) -> float | None:
        """Return the value of one of `ITEM_TIMES`, or None if no event has given it."""
        return self.dates[name][1] if name in self.dates else None

    def apply(self, event: ev.CatalogueEvent, time: float) -> bool:
        """Take in an event from `time`, and return whether anything but its times has changed."""
        before = self._contents()
        match event:
            case ev.Item():
                self._describe(event, time)
            case ev.RemoveItem():
                self.removed_at = max(self.removed_at, time)
            case ev.BlockItem():
                self.blocked_at = max(self.blocked_at, time)
            case ev.UnblockItem():
                self.unblocked_at = max(self.unblocked_at, time)
            case _:
                assert_never(event)
        return self._contents() != before

    def events(self, item: str) -> list[tuple[float, ev.Event]]:
        """Return the events that make this entry for an item, each beside its time.

        They are in time order, so that the same one wins where their times count as their arrival.
        """
        changes: dict[float, dict[str, object]] = defaultdict(dict)
        for name, time in self.attribute_times.items():
            changes[time][name] = self.attributes.get(name)
        values = {field: getattr(self, field) for field in FIELDS}
        values["attributes"] = {
            name: value
            for name, value in self.attributes.items()
            if name not in self.attribute_times
        }
        given: list[tuple[float, dict[str, Any]]] = [
            *((time, {name: values[name]}) for name, time in zip(FIELDS, self.times, strict=True)),
            *((time, {"set_attributes": named}) for time, named in changes.items()),
            *((time, {name: value}) for name, (time, value) in self.dates.items()),
            *((time, {}) for time in {self.first_listed_at, self.listed_at}),
        ]
        events: list[tuple[float, ev.Event]] = [
            *((time, ev.Item(item=item, **fields)) for time, fields in given if time > NEVER),
            (self.unblocked_at, ev.UnblockItem(item=item)),
            (self.blocked_at, ev.BlockItem(item=item)),
            (self.removed_at, ev.RemoveItem(item=item)),
        ]
        return sorted((pair for pair in events if pair[0] > NEVER), key=itemgetter(0))

    def event_times(self) -> Iterator[float]:
        """Yield the time of each event that the entry remembers, and `NEVER` for those it lacks."""
        yield from self.times
        yield from (getattr(self, name) for name in _SINGLE_TIMES)
        yield from (time for time, _ in self.dates.values())
        yield from self.attribute_times.values()

    def move_event_times(self, moved: Callable[[float], float]) -> None:
        """Replace each of `event_times` with what a function gives for it."""
        self.times = list(map(moved, self.times))
        for name in _SINGLE_TIMES:
            setattr(self, name, moved(getattr(self, name)))
        self.dates = {name: (moved(time), value) for name, (time, value) in self.dates.items()}
        self.attribute_times = {name: moved(time) for name, time in self.attribute_times.items()}

    def _contents(self) -> bytes:
        """Return all that is published or computed from, in a form that tells true from 1."""
        dates = list(map(self.date, ev.ITEM_TIMES))
        described = (self.title, self.description, self.has_tags, self.tags, self.attributes)
        takedown = self.is_blocked and self.blocked_at
        return _encode_sorted((*described, dates, self.known_since, self.hidden, takedown))

    def _describe(self, event: ev.Item, time: float) -> None:
        """Take each field that an event gives, unless a later event has given it."""
        self.first_listed_at = min(self.known_since, time)
        self.listed_at = max(self.listed_at, time)
        for i, field in enumerate(FIELDS):
            value = getattr(event, field)
            if value is not None and time >= self.times[i]:
                setattr(self, field, self._with_changes(value, time) if i == _ATTRIBUTES else value)
                self.times[i] = time
        for name, value in event.readable_fields().items():
            if name == "set_attributes":
                self._change_attributes(value, time)
                continue
            sign = -1 if name == "available_until" else 1
            old_time, old_value = self.dates.get(name, (NEVER, 0.0))
            if (time, sign * value) > (old_time, sign * old_value):
                self.dates[name] = (time, value)

    def _with_changes(self, attributes: dict[str, Attribute], time: float) -> dict[str, Attribute]:
        """Return new attributes with the changes from `time` on, and forget the earlier changes."""
        later = {name: at for name, at in self.attribute_times.items() if at >= time}
        self.attribute_times = later
        unchanged = {name: value for name, value in attributes.items() if name not in later}
        return unchanged | {name: value for name, value in self.attributes.items() if name in later}

    def _change_attributes(self, changes: dict[str, Attribute | None], time: float) -> None:
        for name, value in changes.items():
            old_time = self.attribute_times.get(name, NEVER)
            if time < max(old_time, self.times[_ATTRIBUTES]):
                continue
            if time == old_time and _precedence(value) <= _precedence(self.attributes.get(name)):
                continue
            self.attribute_times[name] = time
            if value is None:
                self.attributes.pop(name, None)
            else:
                self.attributes[name] = value


_encode_sorted = msgspec.msgpack.Encoder(order="deterministic").encode


def _precedence(value: Attribute | None) -> tuple[bool, bytes]:
    """Return a sort key for two values that an attribute was given at the same time."""
    return value is None, _encode_sorted(value)
