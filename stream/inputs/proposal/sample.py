"""The fields that some messages have at any depth, and how JMESPath names them."""

import json
import re
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

from ....store.errors import InvalidEventError
from ...files.columns import folded
from ...files.options import DateOrder
from ..rules import Rule

__all__: list[str] = []

MAX_FIELDS = 5_000
"""Beyond so many, the deeper fields are left out. A map that is keyed by ids has no end of them."""
LEAST_FITTING_SHARE = 0.8
"""A field can have a role if this share of its values fit it, so a bad message changes nothing."""


class SampledField:
    """A field that is no object, with its values.

    Args:
        path: The keys that lead to it.
    """

    def __init__(self, path: tuple[str, ...]) -> None:
        self.path = path
        self.values: dict[int, Any] = {}
        """These are by the index of their message. None of them is null or empty text."""

    @cached_property
    def expression(self) -> str:
        """The JMESPath that gives the field."""
        return ".".join(
            key if re.fullmatch(r"[A-Za-z_]\w*", key, re.ASCII) else _quoted(key)
            for key in self.path
        )

    @cached_property
    def names(self) -> tuple[str, str]:
        """Its folded name, alone and after its parent's: `id` and `userid` for `user.id`."""
        return folded(self.path[-1]), "".join(map(folded, self.path[-2:]))

    def mostly(self, fits: Callable[[Any], object]) -> bool:
        """Return whether it has values, and most of them pass a test."""
        fitting = sum(bool(fits(value)) for value in self.values.values())
        return fitting > 0 and fitting >= LEAST_FITTING_SHARE * len(self.values)

    def reads_as(
        self,
        role: str,
        rule: dict[str, object],
        is_plausible: Callable[[Any], object] = lambda _: True,
        date_order: DateOrder | None = None,
    ) -> bool:
        """Return whether most of its values give a plausible event, in one role of a rule."""
        trial = Rule(rule | {role: "value"}, "", date_order)

        def fits(value: object) -> object:
            try:
                return is_plausible(trial.event({"value": value}))
            except InvalidEventError:
                return False

        return self.mostly(fits)


class MessageSample:
    """Some messages that are objects, and their fields, the shallowest first."""

    def __init__(self, messages: Iterable[object]) -> None:
        self.messages = [message for message in messages if isinstance(message, dict)]
        by_path: dict[tuple[str, ...], SampledField] = {}
        waiting: deque[tuple[int, tuple[str, ...], dict[str, Any]]] = deque(
            (index, (), message) for index, message in enumerate(self.messages)
        )
        while waiting:
            index, parent, members = waiting.popleft()
            for key, value in members.items():
                path = (*parent, key)
                if not isinstance(key, str) or _only_describes(key, members):
                    continue
                if isinstance(value, dict):
                    waiting.append((index, path, value))
                elif path in by_path or len(by_path) < MAX_FIELDS:
                    field = by_path.setdefault(path, SampledField(path))
                    if value is not None and value != "":
                        field.values[index] = value
        self.fields = list(by_path.values())

    def named(self, names: Sequence[str]) -> list[SampledField]:
        """Return the fields that have one of some folded names, in the order of those."""
        ranks = {name: rank for rank, name in enumerate(dict.fromkeys(names))}
        found = [field for field in self.fields if not ranks.keys().isdisjoint(field.names)]
        return sorted(found, key=lambda field: min(ranks.get(n, len(ranks)) for n in field.names))


def literal(value: object) -> str:
    """Return the JMESPath that stands for a value."""
    if isinstance(value, str) and re.fullmatch(r"[\w .:/-]*", value):
        return f"'{value}'"
    return f"`{_quoted(value)}`"


def _quoted(value: object) -> str:
    """Return a value as JSON, with an escape for each character that cannot stand in a rule."""
    return "".join(
        each if each.isprintable() and each not in "`'=" else _escaped(each)
        for each in json.dumps(value, ensure_ascii=False)
    )


def _escaped(character: str) -> str:
    return f"\\u{ord(character):04x}" if character.isascii() else json.dumps(character)[1:-1]


def _only_describes(key: str, members: dict[str, Any]) -> bool:
    """Return whether a member is Kafka Connect's schema, or a change record's origin or old row."""
    if key == "schema":
        return "payload" in members
    return key in ("before", "source") and "op" in members and "after" in members
