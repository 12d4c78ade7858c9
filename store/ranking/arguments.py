"""Checks of what callers pass to the look-ups, which also turn names into fingerprints.

Each check takes the caller's value and the name of its parameter, which an error repeats.
"""

import operator
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import NamedTuple, TypeVar

from ..attributes import Attribute, as_text, normal_attribute, scalars_in
from ..errors import InvalidEventError
from ..events import Dislike, Like, Tag, Watch, parse_event
from ..fingerprints import ITEM, TAG, USER, attribute_fingerprint, fingerprint
from ..normalisation import MAX_UNIX_SECONDS, folded

__all__: list[str] = []

MAX_COUNT = 2**31
"""A larger `k` counts as this, which is more than any catalogue holds."""

Id = str | int
Activity = Id | Mapping[str, object]
"""The id of a watched item, or the fields of a `RecentEvent`, which needs no `user`."""
RecentEvent = Watch | Like | Tag | Dislike

_T = TypeVar("_T")


class RecentActivity(NamedTuple):
    """One checked entry of `recent`."""

    item: int
    """The fingerprint of the item."""
    event: RecentEvent | None
    """The event, or None if the caller gave only an id, which stands for a full view."""


def unchecked(value: _T, parameter: str) -> _T:
    """Return a value as it was given."""
    return value


def count(k: int, parameter: str = "k") -> int:
    """Return a number of results, which must be an integer that is not negative."""
    k = operator.index(k)
    if k < 0:
        raise ValueError(f"`{parameter}` must not be negative, and is {k}")
    return min(k, MAX_COUNT)


def share(value: float, parameter: str) -> float:
    """Return a number that must be from 0 to 1."""
    if not 0 <= value <= 1:
        raise ValueError(f"`{parameter}` must be from 0 to 1, and is {value}")
    return value


def optional_time(value: float | None, parameter: str) -> float | None:
    """Return a time in Unix seconds, or None if none is given."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{parameter}` is a number of Unix seconds, not {type(value).__name__}")
    if not -MAX_UNIX_SECONDS < value < MAX_UNIX_SECONDS:
        raise ValueError(
            f"`{parameter}` must be a finite time in Unix seconds, not milliseconds, and is {value}"
        )
    return float(value)


def id_text(name: Id, parameter: str) -> str:
    """Return an id as text. An integer stands for its decimal string."""
    if isinstance(name, str):
        return name
    if isinstance(name, bool) or not hasattr(name, "__index__"):
        raise TypeError(f"an id in `{parameter}` is text or an integer, not {type(name).__name__}")
    return str(name)


def optional_id_text(name: Id | None, parameter: str) -> str | None:
    """Return an id as text, or None if none is given."""
    return None if name is None else id_text(name, parameter)


def id_texts(names: Iterable[Id] | None, parameter: str) -> list[str]:
    """Return several ids as text, in their order and with any repeats."""
    return [id_text(name, parameter) for name in _collection(names, parameter)]


def user_key(name: Id, parameter: str) -> int:
    """Return the fingerprint of a user."""
    return fingerprint(USER, id_text(name, parameter))


def item_key(name: Id, parameter: str) -> int:
    """Return the fingerprint of an item."""
    return fingerprint(ITEM, id_text(name, parameter))


def optional_item_key(name: Id | None, parameter: str) -> int | None:
    """Return the fingerprint of an item, or None if none is given."""
    return None if name is None else item_key(name, parameter)


def named_items(names: Iterable[Id] | None, parameter: str) -> dict[int, str]:
    """Return the ids of several items by their fingerprints, in their order."""
    return {fingerprint(ITEM, name): name for name in id_texts(names, parameter)}


def item_keys(names: Iterable[Id] | None, parameter: str) -> list[int]:
    """Return the distinct fingerprints of several items, in their order."""
    texts = id_texts(names, parameter)
    return _distinct_keys(ITEM, texts) if texts else []


def tag_keys(names: Iterable[Id] | None, parameter: str) -> list[int]:
    """Return the distinct fingerprints of several tags, whatever their letter case."""
    return _distinct_keys(TAG, map(folded, id_texts(names, parameter)))


def attribute_keys(attributes: Mapping[str, Attribute] | None, parameter: str) -> list[int]:
    """Return a fingerprint for each attribute together with its value, or with each in a list."""
    if attributes is None:
        return []
    if not isinstance(attributes, Mapping):
        raise TypeError(f"`{parameter}` maps the names of attributes to values")
    keys = []
    for name, given in attributes.items():
        value = given if isinstance(given, str) else normal_attribute(given)
        if value is None or value == []:
            raise TypeError(f"`{parameter}` has {name!r:.60}, whose value no attribute can have")
        keys += [attribute_fingerprint(name, as_text(scalar)) for scalar in scalars_in(value)]
    return keys


def nodes(users: Iterable[Id], items: Iterable[Id], tags: Iterable[Id]) -> list[int]:
    """Return the distinct fingerprints of some users, then of some items, then of some tags."""
    user_keys = _distinct_keys(USER, id_texts(users, "users"))
    return user_keys + item_keys(items, "items") + tag_keys(tags, "tags")


def activities(recent: Iterable[Activity] | None, parameter: str) -> list[RecentActivity]:
    """Return the entries of `recent`, each of which is an item's id or an event."""
    return [_activity(given, parameter) for given in _collection(recent, parameter)]


def _activity(given: Activity, parameter: str) -> RecentActivity:
    if not isinstance(given, Mapping):
        return RecentActivity(item_key(given, parameter), None)
    event = parse_event({"user": "-", **given})
    if not isinstance(event, RecentEvent):
        raise InvalidEventError(f"an event in `{parameter}` is a like, a watch, a tag or a dislike")
    return RecentActivity(fingerprint(ITEM, event.item), event)


def _distinct_keys(kind: int, names: Iterable[str]) -> list[int]:
    return list(dict.fromkeys(fingerprint(kind, name) for name in names))


def _collection(values: Iterable[_T] | None, parameter: str) -> Iterable[_T]:
    """Refuse a single text, which would otherwise be read as one id for each character."""
    if isinstance(values, str | bytes):
        raise TypeError(f"`{parameter}` is a list of ids, not one id")
    return () if values is None else values
