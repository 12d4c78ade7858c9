"""The tree of a filter as it was written. Each `position` counts characters from 1."""

from typing import NamedTuple

from ..attributes import Scalar
from .conditions import Now

__all__: list[str] = []


class Parameter(NamedTuple):
    """A `:name`, whose value comes from `params`."""

    name: str
    position: int


Operand = Scalar | Now | Parameter


class Comparison(NamedTuple):
    """A test of one name. `!=`, `not in` and `is not null` are the negations of others."""

    column: str
    operator: str
    """One of `<`, `<=`, `>`, `>=`, `in` and `null`. An equation is `in` with one operand."""
    operands: tuple[Operand, ...]
    position: int


class Connective(NamedTuple):
    """`and` or `or` with two or more parts, or `not` with one."""

    operator: str
    parts: tuple["Comparison | Connective", ...]


Tree = Comparison | Connective
