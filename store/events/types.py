"""The event types, and the one place where they are validated.

An event that `decode_event` or `parse_event` returns is normal: its ids are strings, its tags are
folded, and its `ts` is Unix seconds or None. Validating a normal event again changes nothing.

Code that treats all events alike asks an event for its `traits`, `message_key()` and
`named_users()`, and so lists no types. To add a type, define those three and `_normalise` beside
its fields, and put it in `Event`. Importing this module fails if any of that is missing.
"""

import time
from collections.abc import Collection
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NamedTuple, get_args

import msgspec

from ..attributes import UNREADABLE, Attribute, checked_attributes, normal_changes
from ..errors import InvalidEventError
from ..normalisation import (
    MAX_ID_LENGTH,
    catalogue_time,
    normal_id,
    normal_tag,
    normal_time,
    require_unicode,
)
from ..topic_ids import ID_DIGITS, id_number, id_text

__all__: list[str] = []

MAX_TAGS = 1000
MAX_SHOWN_ITEMS = 1000
MAX_TOPIC_NAME = 120
MAX_TOPIC_ITEMS = 100
MIN_WEIGHT = 1e-12
MAX_WEIGHT = 1e12
MAX_FRACTION = 2
"""A player reports more than 1 after a rewind. Up to this much counts as 1."""
ITEM_TIMES = ("published", "available_from", "available_until")
"""These fields of an `item` event are times."""

# The wire admits more than a normal event holds, and msgspec reads the annotations at run time.
if TYPE_CHECKING:
    Id = str
    Timestamp = float
else:
    Id = str | int
    Timestamp = float | str

Weight = Annotated[float, msgspec.Meta(ge=MIN_WEIGHT, le=MAX_WEIGHT)]
Fraction = Annotated[float, msgspec.Meta(ge=0, le=MAX_FRACTION)]


class EventTraits(NamedTuple):
    """What holds for every event of one type. No trait has a default."""

    is_removal: bool
    """The event deletes, hides or undoes something. Without a `ts` it counts as later than all
    events before it, and `ripplerec up` journals it."""
    is_activity: bool
    """The event adds to the history of interactions, so a replay leaves it out if it is from before
    `--since`. Removals and the catalogue count from any earlier time."""
    is_broadcast: bool
    """Every shard applies the event, whichever users it names. Otherwise it goes to the shards that
    own its users, and to all only if it names none."""


class _Event(msgspec.Struct, kw_only=True, omit_defaults=True, gc=False, tag_field="type"):
    traits: ClassVar[EventTraits]

    ts: Timestamp | None = None
    ripplerec_export: str | None = None
    """This says which line of which export the event is. Only `ripplerec export events` sets it."""

    def __post_init__(self) -> None:
        if self.ts is not None:
            self.ts = normal_time(self.ts)
        self._normalise()

    def message_key(self) -> str:
        """Return the best key for the event's Kafka message, which chooses its partition."""
        raise NotImplementedError

    def named_users(self) -> tuple[str, ...]:
        """Return the ids of all users whom the event is about."""
        raise NotImplementedError

    def _normalise(self) -> None:
        """Bring the type's own fields into their normal form, or raise `InvalidEventError`."""
        raise NotImplementedError


class _UserAndItem(_Event):
    user: Id
    item: Id

    def message_key(self) -> str:
        return self.user

    def named_users(self) -> tuple[str, ...]:
        return (self.user,)

    def _normalise(self) -> None:
        self.user = normal_id(self.user, "user")
        self.item = normal_id(self.item, "item")


class Watch(_UserAndItem, tag="watch"):
    """A view. Its edge weighs `fraction` times `weight`, each 1 when left out.

    With `keep_largest` it is a player's report of progress, and never lowers the edge's weight.
    `list_id` names the list that the item was chosen from. One that is no id is ignored.
    """

    traits = EventTraits(is_removal=False, is_activity=True, is_broadcast=False)

    fraction: Fraction | None = None
    weight: Weight | None = None
    keep_largest: bool = False
    # Logs hold this name with values of any form, from before it had a meaning.
    list_id: Any = None

    def __post_init__(self) -> None:
        """Nearly every event is a watch that is normal already, so see that first, in one call."""
        if self.fraction is not None and self.fraction > 1:
            self.fraction = 1.0
        if self.list_id is not None:
            self.list_id = _readable_id(self.list_id)
        user = self.user
        item = self.item
        ts = self.ts
        if (
            type(user) is type(item) is str
            and 0 < len(user) <= MAX_ID_LENGTH
            and 0 < len(item) <= MAX_ID_LENGTH
            and user.isascii()
            and item.isascii()
            and (ts is None or (type(ts) is float and 0 <= ts <= time.time()))
        ):
            return
        super().__post_init__()


def _readable_id(value: object) -> object:
    """Return an id as text, or `UNREADABLE` if the value is no id."""
    if type(value) is str and 0 < len(value) <= MAX_ID_LENGTH and value.isascii():
        return value
    if type(value) is str or type(value) is int:
        with suppress(InvalidEventError):
            return normal_id(value, "list_id")
    return UNREADABLE


class Unwatch(_UserAndItem, tag="unwatch"):
    """Undoes the user's views of the item up to `ts`."""

    traits = EventTraits(is_removal=True, is_activity=False, is_broadcast=False)


class Dislike(_UserAndItem, tag="dislike"):
    """The item is never recommended to this user, and never counts as their interest."""

    traits = EventTraits(is_removal=True, is_activity=False, is_broadcast=False)


class Undislike(_UserAndItem, tag="undislike"):
    """Undoes a dislike."""

    traits = EventTraits(is_removal=True, is_activity=False, is_broadcast=False)


class Like(_UserAndItem, tag="like"):
    """A full view, and stronger interest that a later watch does not overwrite."""

    traits = EventTraits(is_removal=False, is_activity=True, is_broadcast=False)


class Unlike(_UserAndItem, tag="unlike"):
    """Undoes a like, and leaves its view."""

    traits = EventTraits(is_removal=True, is_activity=False, is_broadcast=False)


class Impression(_Event, tag="impression"):
    """These items were shown to the user, in this order. It is no view, and marks none as seen."""

    traits = EventTraits(is_removal=False, is_activity=True, is_broadcast=False)

    user: Id
    items: Annotated[list[Id], msgspec.Meta(min_length=1, max_length=MAX_SHOWN_ITEMS)]
    list_id: Id | None = None

    def __post_init__(self) -> None:
        """Impressions outnumber all other events, so first see whether it is normal already."""
        user = self.user
        items = self.items
        list_id = self.list_id
        ts = self.ts
        try:
            ids = "".join(items) + user + ("" if list_id is None else list_id)
        except TypeError:  # One of them is no text.
            ids = ""
        if (
            0 < len(ids) <= MAX_ID_LENGTH
            and ids.isascii()
            and user
            and list_id != ""
            and type(items) is list
            and all(items)
            and (ts is None or (type(ts) is float and 0 <= ts <= time.time()))
        ):
            return
        super().__post_init__()

    def message_key(self) -> str:
        return self.user

    def named_users(self) -> tuple[str, ...]:
        return (self.user,)

    def _normalise(self) -> None:
        self.user = normal_id(self.user, "user")
        self.items = [normal_id(item, "items") for item in self.items]
        if self.list_id is not None:
            self.list_id = normal_id(self.list_id, "list_id")


class _Tagging(_Event):
    item: Id
    tag: Id
    user: Id | None = None

    def message_key(self) -> str:
        return self.user or self.item

    def named_users(self) -> tuple[str, ...]:
        return () if self.user is None else (self.user,)

    def _normalise(self) -> None:
        self.item = normal_id(self.item, "item")
        self.tag = normal_tag(self.tag)
        if self.user is not None:
            self.user = normal_id(self.user, "user")


class Tag(_Tagging, tag="tag"):
    """A tagging, stored once per user, item and tag."""

    traits = EventTraits(is_removal=False, is_activity=True, is_broadcast=False)


class Untag(_Tagging, tag="untag"):
    """Undoes a tagging."""

    traits = EventTraits(is_removal=True, is_activity=False, is_broadcast=False)


class _Pair(_Event):
    kind: Literal["user", "item", "tag"]
    source: Id
    target: Id

    def message_key(self) -> str:
        return self.source

    def named_users(self) -> tuple[str, ...]:
        return (self.source, self.target) if self.kind == "user" else ()

    def _normalise(self) -> None:
        normal = normal_tag if self.kind == "tag" else normal_id
        self.source = normal(self.source, "source")
        self.target = normal(self.target, "target")


class Link(_Pair, tag="link"):
    """An undirected edge between two users, two items or two tags."""

    traits = EventTraits(is_removal=False, is_activity=True, is_broadcast=False)

    weight: Weight | None = None


class Unlink(_Pair, tag="unlink"):
    """Undoes a link."""

    traits = EventTraits(is_removal=True, is_activity=False, is_broadcast=False)


class _AboutItem(_Event):
    item: Id

    def message_key(self) -> str:
        return self.item

    def named_users(self) -> tuple[str, ...]:
        return ()

    def _normalise(self) -> None:
        self.item = normal_id(self.item, "item")


class Item(_AboutItem, tag="item"):
    """A catalogue entry. The given fields replace the old ones.

    `published`, `available_from` and `available_until` are times. `set_attributes` changes only the
    attributes that it names, and null deletes one. Of these four, an unreadable one is ignored.
    """

    traits = EventTraits(is_removal=False, is_activity=False, is_broadcast=True)

    title: str | None = None
    description: str | None = None
    tags: Annotated[list[Id], msgspec.Meta(max_length=MAX_TAGS)] | None = None
    attributes: dict[str, Attribute] | None = None
    # Logs hold these names with values of any form, from before they had a meaning.
    published: Any = None
    available_from: Any = None
    available_until: Any = None
    set_attributes: Any = None

    def readable_fields(self) -> dict[str, Any]:
        """Return those of the times and of `set_attributes` that are given and can be read."""
        fields = {name: getattr(self, name) for name in (*ITEM_TIMES, "set_attributes")}
        fields = {name: value for name, value in fields.items() if value not in (None, UNREADABLE)}
        if changes := fields.get("set_attributes"):
            readable = {name: value for name, value in changes.items() if value != {}}
            fields["set_attributes"] = readable
        return fields

    def unreadable_fields(self) -> list[str]:
        """Return the names of the fields that are ignored, wholly or in part."""
        names = [name for name in ITEM_TIMES if getattr(self, name) == UNREADABLE]
        changes = self.set_attributes
        if changes and (changes == UNREADABLE or {} in changes.values()):
            names.append("set_attributes")
        return names

    def _normalise(self) -> None:
        self.item = normal_id(self.item, "item")
        if self.tags is not None:
            self.tags = list(dict.fromkeys(normal_tag(tag, "tags") for tag in self.tags))
        require_unicode(self.title or "", "title")
        require_unicode(self.description or "", "description")
        if self.attributes:
            self.attributes = checked_attributes(self.attributes)
        for name in ITEM_TIMES:
            if (given := getattr(self, name)) is not None:
                seconds = catalogue_time(given)
                setattr(self, name, UNREADABLE if seconds is None else seconds)
        if self.set_attributes is not None:
            self.set_attributes = normal_changes(self.set_attributes)


class RemoveItem(_AboutItem, tag="remove_item"):
    """The item is not served again until a later `item` event."""

    traits = EventTraits(is_removal=True, is_activity=False, is_broadcast=True)


class BlockItem(_AboutItem, tag="block_item"):
    """A takedown. The item is not served again until a later `unblock_item` event."""

    traits = EventTraits(is_removal=True, is_activity=False, is_broadcast=True)


class UnblockItem(_AboutItem, tag="unblock_item"):
    """Lifts a takedown."""

    traits = EventTraits(is_removal=True, is_activity=False, is_broadcast=True)


class EditTopic(_Event, tag="edit_topic"):
    """An editor names a topic, or hides it. An empty `name` gives it its own name back.

    `items` are the topic's leading items. By those the edit finds its topic again once the id is
    gone, as after a rebuild.
    """

    traits = EventTraits(is_removal=True, is_activity=False, is_broadcast=True)

    topic: str
    name: Annotated[str, msgspec.Meta(max_length=MAX_TOPIC_NAME)] | None = None
    hidden: bool | None = None
    items: Annotated[list[Id], msgspec.Meta(max_length=MAX_TOPIC_ITEMS)] | None = None

    def message_key(self) -> str:
        return self.topic

    def named_users(self) -> tuple[str, ...]:
        return ()

    def _normalise(self) -> None:
        if not (number := id_number(self.topic)):
            fault = (
                f"`topic` is an id of {ID_DIGITS} hexadecimal digits, and not {self.topic!r:.60}"
            )
            raise InvalidEventError(fault, field="topic")
        self.topic = id_text(number)
        if self.name is not None:
            require_unicode(self.name, "name")
            self.name = " ".join(self.name.split())
        if self.items is not None:
            self.items = list(dict.fromkeys(normal_id(item, "items") for item in self.items))
        if self.name is None and self.hidden is None and not self.items:
            raise InvalidEventError("an `edit_topic` needs `name` or `hidden`", field="name")


class MergeUser(_Event, tag="merge_user"):
    """The source's events, past and late, become the target's, as when a visitor signs in."""

    # Any shard may hold a link of the source, or be sent one. It counts as a removal, since the
    # source goes, and since an erasure of the target must not outlast it in a crash.
    traits = EventTraits(is_removal=True, is_activity=False, is_broadcast=True)

    source: Id
    target: Id

    def message_key(self) -> str:
        return self.source

    def named_users(self) -> tuple[str, ...]:
        return (self.source, self.target)

    def _normalise(self) -> None:
        self.source = normal_id(self.source, "source")
        self.target = normal_id(self.target, "target")


class EraseUser(_Event, tag="erase_user"):
    """Everything about the user up to `ts` goes."""

    # The user may have friends in any shard.
    traits = EventTraits(is_removal=True, is_activity=False, is_broadcast=True)

    user: Id

    def message_key(self) -> str:
        return self.user

    def named_users(self) -> tuple[str, ...]:
        return (self.user,)

    def _normalise(self) -> None:
        self.user = normal_id(self.user, "user")


UserItemEvent = Watch | Unwatch | Like | Unlike | Dislike | Undislike | Tag | Untag
"""These events say what a user has done with an item. Only a tagging can lack the user."""
CatalogueEvent = Item | RemoveItem | BlockItem | UnblockItem
Event = (
    UserItemEvent | Impression | Link | Unlink | CatalogueEvent | EditTopic | MergeUser | EraseUser
)


def _require_complete(base: type[_Event], members: Collection[type]) -> None:
    """Raise `TypeError` if a type below `base` lacks a trait or a method, or is not in `members`.

    A class whose name starts with an underscore only holds what several types share.
    """
    for event_type in base.__subclasses__():
        _require_complete(event_type, members)
        name = event_type.__name__
        if name.startswith("_"):
            continue
        if "traits" not in vars(event_type):
            raise TypeError(f"the event type {name} must state its own `traits`")
        for method in ("message_key", "named_users", "_normalise"):
            if getattr(event_type, method) is getattr(_Event, method):
                raise TypeError(f"the event type {name} must define `{method}`")
        if event_type not in members:
            raise TypeError(f"the event type {name} must be in the union `Event`")


_require_complete(_Event, get_args(Event))
TYPES_BY_NAME: dict[str, type[Event]] = {
    event_type.__struct_config__.tag: event_type for event_type in get_args(Event)
}
"""This has each type of event by its `type` in JSON."""

REMOVALS = tuple(event_type for event_type in get_args(Event) if event_type.traits.is_removal)
"""These types have the trait `is_removal`. With them a batch is searched without a Python loop."""
