"""Tests a condition on all the rows of one page, in SQL's logic of three values.

docs/rules.md defines how values of different types compare.
"""

import math
from bisect import bisect_left
from functools import lru_cache, reduce
from typing import NamedTuple, assert_never

import numpy as np

from ...attributes import as_boolean, as_number
from ...filters.conditions import (
    AmongKeys,
    Compared,
    Condition,
    Conjunction,
    Disjunction,
    Equal,
    Missing,
    Negation,
    Now,
)
from ...records.formats import KEY, Cells
from .column import Column, SortedValues, marked
from .pages import IndexPage

__all__: list[str] = []


class PageResult(NamedTuple):
    """Which rows of a page pass a condition, and for how long a request's time changes nothing."""

    passes: Cells
    valid_after: float
    valid_before: float


def evaluate(condition: Condition, page: IndexPage, now: float) -> PageResult:
    """Return the rows for which a condition is true at a time. The page must have its columns."""
    evaluator = _Evaluator(page, now)
    passes = evaluator.rows_where(condition, True).copy()
    passes[len(page.keys) :] = False
    return PageResult(passes, evaluator.valid_after, evaluator.valid_before)


class _Evaluator:
    def __init__(self, page: IndexPage, now: float) -> None:
        self._page = page
        self._now = now
        self.valid_after = -math.inf
        self.valid_before = math.inf

    def rows_where(self, condition: Condition, outcome: bool) -> Cells:
        """Return by row whether a condition has an outcome. Where it is unknown, it has neither."""
        match condition:
            case Negation():
                return self.rows_where(condition.part, not outcome)
            case Conjunction() | Disjunction():
                parts = (self.rows_where(part, outcome) for part in condition.parts)
                if isinstance(condition, Conjunction) == outcome:
                    return reduce(np.logical_and, parts, _EVERY_ROW)
                return reduce(np.logical_or, parts, _NO_ROW)
            case AmongKeys():
                is_among = marked(np.isin(self._page.keys, _keys_in(condition)).nonzero()[0])
                return is_among if outcome else ~is_among
            case Missing():
                is_present = self._page.column(condition.column).is_present
                return ~is_present if outcome else is_present
            case Equal():
                column = self._page.column(condition.column)
                is_equal = _equal_rows(column, condition)
                return is_equal if outcome else column.is_present & ~is_equal
            case Compared():
                return self._compared_rows(self._page.column(condition.column), condition, outcome)
            case _:
                assert_never(condition)

    def _compared_rows(self, column: Column, test: Compared, outcome: bool) -> Cells:
        """A row's outcome is unknown if none of its values passes, and one cannot be compared."""
        given = test.operand
        operand: object
        if isinstance(given, bool):
            operand = given
            comparable = [column.booleans, column.spelled.booleans]
            others = [column.numbers, column.spelled.numbers, column.spelled.texts]
        elif isinstance(given, str) and as_number(given) is None:
            operand = given
            comparable = [column.texts]
            others = [column.numbers, column.booleans]
        else:
            operand = self._now + given.offset if isinstance(given, Now) else as_number(given)
            comparable = [column.numbers, column.spelled.numbers]
            others = [column.booleans, column.spelled.booleans, column.spelled.texts]
        comparable = [values for values in comparable if values.values]
        if isinstance(given, Now):
            for values in comparable:
                self._limit_validity(values, given.offset)
        passes = marked(*(values.rows_where(test.operator, operand) for values in comparable))
        if outcome:
            return passes
        is_unknown = marked(*(values.rows for values in others if test.operator != "="))
        fails: Cells = column.is_present & ~(passes | is_unknown)
        return fails

    def _limit_validity(self, values: SortedValues, offset: float) -> None:
        """Keep the result valid only while `now` plus an offset stays between two of the values."""
        place = bisect_left(values.values, self._now + offset)
        if place:
            self.valid_after = max(self.valid_after, values.values[place - 1] - offset)
        if place < len(values.values):
            self.valid_before = min(self.valid_before, values.values[place] - offset)
            if values.values[place] == self._now + offset:
                self.valid_after = math.inf


_NO_ROW = marked()
_EVERY_ROW = ~_NO_ROW


def _equal_rows(column: Column, test: Equal) -> Cells:
    numbers, booleans = _with_spelled_texts(test)
    sought = [(column.texts, test.texts), (column.numbers, numbers), (column.booleans, booleans)]
    if column.texts.values and (test.numbers or test.booleans):
        sought += [(column.spelled.numbers, test.numbers), (column.spelled.booleans, test.booleans)]
    found = (values.rows_with(wanted) for values, wanted in sought if wanted and values.values)
    return marked(*(rows for each in found for rows in each))


@lru_cache(256)
def _with_spelled_texts(test: Equal) -> tuple[frozenset[float | None], frozenset[bool | None]]:
    """Return the numbers and the booleans that a test names, or that its texts spell."""
    numbers = test.numbers.union(map(as_number, test.texts)) - {None}
    return numbers, test.booleans.union(map(as_boolean, test.texts)) - {None}


def _keys_in(condition: AmongKeys) -> Cells:
    return np.frombuffer(condition.keys, KEY)
