"""Counts the values that a list's items have, for `at_most`."""

from collections import Counter
from collections.abc import Collection

from ..filters.conditions import (
    TOPIC,
    Condition,
    Conjunction,
    Disjunction,
    Equal,
    Missing,
    Negation,
)
from ..topic_ids import id_text
from . import topics
from .context import Context
from .rules import Rules

__all__: list[str] = []

Value = tuple[str, str]
"""A column, and one of its values as text."""


class Caps:
    """How many of a list's items so far have each value of the columns that are capped.

    An item with a list counts for each of its values. One without the attribute is not capped.

    Args:
        context: The request.
        rules: Its rules, which have the index.
    """

    def __init__(self, context: Context, rules: Rules) -> None:
        self._context = context
        self._rules = rules
        self._limits = context.rules.caps
        self._counts: Counter[Value] = Counter()

    def values_of(self, items: Collection[int]) -> list[list[Value]]:
        """Return the values that each of some items has in the capped columns."""
        view = self._rules.view
        columns = [column for column in self._limits if column != TOPIC]
        values = [
            [(column, text) for column in columns for text in view.texts_at(column, position)]
            for position in self._rules.positions(items).tolist()
        ]
        if TOPIC in self._limits:
            memberships = topics.ids_of_items(self._context.source, list(items))
            for of_item, ids in zip(values, memberships, strict=True):
                of_item += [(TOPIC, id_text(topic)) for topic in ids]
        return values

    def full_column(self, values: list[Value]) -> str | None:
        """Return a column in which one of some values has reached its cap, or None."""
        for value in values:
            if self._counts[value] >= self._limits[value[0]]:
                return value[0]
        return None

    def count(self, values: list[Value]) -> None:
        """Count an item with some values as taken."""
        self._counts.update(values)

    def narrowing(self) -> Condition | None:
        """Return the condition of having no value that has reached its cap, if any has."""
        parts: list[Condition] = []
        for column, limit in self._limits.items():
            counts = self._counts.items()
            full = frozenset(
                text for (of, text), count in counts if of == column and count >= limit
            )
            if not limit:
                parts.append(Missing(column))
            elif full:
                parts.append(Disjunction((Missing(column), Negation(Equal(column, full)))))
        if not parts:
            return None
        return topics.with_members(self._context.snapshot, Conjunction(tuple(parts)))
