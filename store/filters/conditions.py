"""What an item must satisfy, as a tree that can be hashed, and the columns that it can test.

A condition is true, false or unknown for an item, as in SQL. Only an item for which it is true
passes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from ..attributes import Scalar

__all__: list[str] = []

ID = "id"
TAGS = "tags"
"""The catalogue's tags, without those of viewers."""
PUBLISHED = "published"
TOPIC = "topic"
"""It is no column of the index. A reader replaces a test of it with `AmongKeys`."""
BUILT_IN_NAMES = (ID, TAGS, PUBLISHED, TOPIC)
"""A filter can name these columns. It cannot name the following ones."""
AVAILABLE_FROM = "available_from"
AVAILABLE_UNTIL = "available_until"
FACETS = "facets"
"""The fingerprints of all tags and of the values of attributes, as in a `FACETS` record."""
RECENCY = "recency"
"""When the item was published, or else when it was first known."""
WORDS = "words"
"""The folded words of the title, or else of the id."""

_ATTRIBUTE_PREFIX = "attribute "


def attribute_column(name: str) -> str:
    """Return the column of an attribute."""
    return _ATTRIBUTE_PREFIX + name


def column_named(name: str) -> str:
    """Return the column that a name stands for, where it is not in backticks."""
    if len(name) > 2 and name[0] == name[-1] == "`":
        return attribute_column(name[1:-1].replace("``", "`"))
    return name if name in BUILT_IN_NAMES else attribute_column(name)


def name_of_column(column: str) -> str:
    """Return the name that users know a column by."""
    return column.removeprefix(_ATTRIBUTE_PREFIX)


class Now(NamedTuple):
    """The request's time, plus some seconds."""

    offset: float = 0.0


class _Node(msgspec.Struct, frozen=True, cache_hash=True):
    pass


class Equal(_Node, frozen=True):
    """Some value of a column equals one of these. Each type has a set, since `True == 1`."""

    column: str
    texts: frozenset[str] = frozenset()
    numbers: frozenset[float] = frozenset()
    booleans: frozenset[bool] = frozenset()


class Compared(_Node, frozen=True):
    """Some value of a column is `<`, `<=`, `>`, `>=` or `=` an operand."""

    column: str
    operator: str
    operand: Scalar | Now
    operand_type: type
    """It tells the operands `True` and 1 apart, which are equal in Python."""


class Missing(_Node, frozen=True):
    """The item has nothing in a column, not even an empty list."""

    column: str


class AmongKeys(_Node, frozen=True):
    """The item's fingerprint is one of some, which are an array of `KEY`."""

    keys: bytes


class Negation(_Node, frozen=True):
    """The opposite of a condition. It is unknown where that one is."""

    part: "Condition"


class Conjunction(_Node, frozen=True):
    """All of some conditions. With none, every item passes."""

    parts: tuple["Condition", ...]


class Disjunction(_Node, frozen=True):
    """Any of some conditions."""

    parts: tuple["Condition", ...]


ColumnTest = Equal | Compared | Missing
Condition = ColumnTest | AmongKeys | Negation | Conjunction | Disjunction

ALWAYS = Conjunction(())
AVAILABLE = Conjunction(
    (
        Disjunction((Missing(AVAILABLE_FROM), Compared(AVAILABLE_FROM, "<=", Now(), Now))),
        Disjunction((Missing(AVAILABLE_UNTIL), Compared(AVAILABLE_UNTIL, ">", Now(), Now))),
    )
)
"""The request's time lies in the item's availability window."""


def tests_in(condition: Condition) -> Iterator[ColumnTest]:
    """Yield each test of a column that a condition has."""
    if isinstance(condition, Negation):
        yield from tests_in(condition.part)
    elif isinstance(condition, Conjunction | Disjunction):
        for part in condition.parts:
            yield from tests_in(part)
    elif not isinstance(condition, AmongKeys):
        yield condition
