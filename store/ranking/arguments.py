"""What callers pass to the look-ups, checked and turned into fingerprints."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from ..errors import InvalidEventError
from ..events import Dislike, Tag, Watch, folded, parse_event
from ..fingerprints import ITEM_KIND, KIND_NAMES, TAG_KIND, attribute_fingerprint, fingerprint
from ..records.formats import Head

__all__: list[str] = []

MAX_QUERY_ITEMS = 32
"""How many of the newest views steer a list. Older ones in `recent` are only left out of it."""
LEAST_WEIGHT = 1e-9

_T = TypeVar("_T")
Id = str | int
Activity = Id | Mapping[str, object]
"""The id of a watched item, or a `watch`, `tag` or `dislike` event, which needs no `user`."""
Activities = Sequence[tuple[int, Watch | Tag | Dislike | None]]


class Recent(NamedTuple):
    """What a user has done that the worker may not have consumed."""

    weights: dict[int, float]
    """Of the items that steer the list, newest first."""
    views: int
    seen: set[int]


def count(k: int) -> int:
    if (k := operator.index(k)) < 0:
        raise ValueError(f"`k` must not be negative, and is {k}")
    return min(k, 2**31)


def share(value: float, argument: str) -> float:
    if not 0 <= value <= 1:
        raise ValueError(f"`{argument}` must be from 0 to 1, and is {value}")
    return value


def text(name: Id, argument: str) -> str:
    if isinstance(name, str):
        return name
    if isinstance(name, bool) or not hasattr(name, "__index__"):
        raise TypeError(f"an id in `{argument}` is text or an integer, not {type(name).__name__}")
    return str(name)


def key(kind: int, name: Id, argument: str) -> int:
    name = text(name, argument)
    return fingerprint(kind, folded(name) if kind == TAG_KIND else name)


def keys(kind: int, names: Iterable[Id] | None, argument: str) -> list[int]:
    return list(dict.fromkeys(key(kind, name, argument) for name in several(names, argument)))


def nodes(*by_kind: Iterable[Id]) -> list[int]:
    """Of some users, items and tags."""
    return [
        node
        for kind, names in enumerate(by_kind)
        for node in keys(kind, names, f"{KIND_NAMES[kind]}s")
    ]


def attribute_keys(attributes: Mapping[str, str] | None, argument: str) -> list[int]:
    if attributes is None:
        return []
    if not isinstance(attributes, Mapping):
        raise TypeError(f"`{argument}` maps the names of attributes to values")
    return [
        attribute_fingerprint(name, text(value, argument)) for name, value in attributes.items()
    ]


def facets(tags: Iterable[Id], attributes: Mapping[str, str] | None) -> list[int]:
    return keys(TAG_KIND, tags, "with_tags") + attribute_keys(attributes, "with_attributes")


def activities(recent: Iterable[Activity] | None) -> Activities:
    """Each one's item, and its event if it is more than an id."""
    found: list[tuple[int, Watch | Tag | Dislike | None]] = []
    for given in several(recent, "recent"):
        if not isinstance(given, Mapping):
            found.append((key(ITEM_KIND, given, "recent"), None))
        elif isinstance(event := parse_event({"user": "-", **given}), Watch | Tag | Dislike):
            found.append((fingerprint(ITEM_KIND, event.item), event))
        else:
            raise InvalidEventError("an event in `recent` is a watch, a tag or a dislike")
    return found


def weigh(recent: Activities, known: set[int], head: Head) -> Recent:
    """Weigh items by their place, their age and the kind of event. Skip the `known` ones."""
    rules, weights, views = head.rules, dict[int, float](), set[int]()
    newest = max((event.ts for _, event in recent if event and event.ts is not None), default=0)
    disliked = {item for item, event in recent if isinstance(event, Dislike)}
    for item, event in recent:
        weight = rules.pixie_tag_weight if isinstance(event, Tag) else 1.0
        if isinstance(event, Watch):
            fraction = 1.0 if event.fraction is None else event.fraction
            weight = fraction * (event.weight or 1) * (fraction >= rules.min_fraction)
        if not weight or item in known or item in disliked:
            continue
        if not isinstance(event, Tag):
            views.add(item)
        if item not in weights and len(weights) < MAX_QUERY_ITEMS:
            if event and event.ts is not None:
                weight *= 2 ** ((event.ts - newest) / head.half_life)
            weights[item] = max(weight * rules.recency ** len(weights), LEAST_WEIGHT)
    seen = {item for item, event in recent if not isinstance(event, Tag)}
    return Recent(weights, len(views), seen)


def several(names: Iterable[_T] | None, argument: str) -> Iterable[_T]:
    if isinstance(names, str | bytes):
        raise TypeError(f"`{argument}` is a list of ids, not one id")
    return () if names is None else names
