"""One column of one page of the index, decoded."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from ...attributes import Attribute, as_boolean, as_number, as_text
from ...records.formats import Cells
from ...records.index import PAGE_SIZE, ROW, START, ColumnRecord, Postings
from .words import Vocabulary

__all__: list[str] = []

_decode = msgspec.msgpack.Decoder(ColumnRecord).decode


class SortedValues:
    """The distinct values of one type in ascending order, with the rows that have each."""

    def __init__(self, postings: Postings) -> None:
        self.values = postings.values
        self.rows = np.frombuffer(postings.rows, ROW)
        """The rows of all the values, in the order of those."""
        self._starts = np.frombuffer(postings.starts, START)

    def rows_between(self, start: int, stop: int) -> Cells:
        """Return the rows of `values[start:stop]`."""
        return self.rows[self._starts[start] : self._starts[stop]]

    def rows_with(self, wanted: Collection[Any]) -> Iterator[Cells]:
        """Yield the rows of each value that is in a set."""
        if len(wanted) > len(self.values) // 8:
            yield self.rows[self.by_row(np.array([value in wanted for value in self.values], bool))]
        else:
            yield from (self.rows_where("=", value) for value in wanted)

    def rows_where(self, operator: str, operand: Any) -> Cells:
        """Return the rows with a value that is `<`, `<=`, `>`, `>=` or `=` an operand."""
        first_equal = bisect_left(self.values, operand)
        first_greater = bisect_right(self.values, operand, first_equal)
        start = {">": first_greater, ">=": first_equal, "=": first_equal}.get(operator, 0)
        stop = first_equal if operator == "<" else first_greater
        return self.rows_between(start, len(self.values) if operator[0] == ">" else stop)

    def by_row(self, of_values: Cells) -> Cells:
        """Return an array with an element for each value as one with an element for each row."""
        return of_values.repeat(np.diff(self._starts))

    def cells(self) -> Iterator[tuple[int, Any]]:
        """Yield each row with each of its values."""
        places = self.by_row(np.arange(len(self.values))).tolist()
        return zip(self.rows.tolist(), map(self.values.__getitem__, places), strict=True)


class Column:
    """The values that the rows of a page have in one column. Threads may share one.

    Args:
        record: The decoded record.
    """

    def __init__(self, record: ColumnRecord) -> None:
        self.texts = SortedValues(record.texts)
        self.numbers = SortedValues(record.numbers)
        self.booleans = SortedValues(record.booleans)
        self._empty_lists = record.empty_lists

    @classmethod
    def decode(cls, value: bytes) -> "Column":
        """Return the column in a stored value."""
        return cls(_decode(value))

    @cached_property
    def is_present(self) -> Cells:
        """By row, whether it has any value, or an empty list."""
        return marked(self.texts.rows, self.numbers.rows, self.booleans.rows, self._empty_lists)

    @cached_property
    def spelled(self) -> "Column":
        """The column of texts, in which each that spells a number or a boolean has become that."""
        meanings = {text: _meaning(text) for text in self.texts.values}
        return Column(ColumnRecord.of((row, meanings[text]) for row, text in self.texts.cells()))

    @cached_property
    def texts_by_row(self) -> dict[int, set[str]]:
        """The values of each row that has any, as text."""
        by_row: dict[int, set[str]] = {}
        for values in (self.texts, self.numbers, self.booleans):
            for row, value in values.cells():
                by_row.setdefault(row, set()).add(as_text(value))
        return by_row

    @cached_property
    def numbers_by_row(self) -> Cells:
        """By row, its number, or -inf. No row may have several."""
        numbers = np.full(PAGE_SIZE, -np.inf)
        numbers[self.numbers.rows] = self.numbers.by_row(np.array(self.numbers.values, float))
        return numbers

    @cached_property
    def _all_texts(self) -> str:
        return "\n".join(self.texts.values)

    @cached_property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self.texts.values)

    def word_matches(self, typed: str) -> Cells:
        """Return by row the best `WordMatch` of its texts, which are words, with a plain word."""
        matches = np.zeros(PAGE_SIZE, np.uint8)
        of_values = self._vocabulary.matches(typed)
        if of_values.any():
            np.maximum.at(matches, self.texts.rows, self.texts.by_row(of_values))
        return matches

    def contains(self, part: str) -> Cells:
        """Return by row whether any of its texts contains a part, which has no line end."""
        if part not in self._all_texts:
            return marked()
        texts = self.texts
        return marked(texts.rows[texts.by_row(np.array([part in text for text in texts.values]))])


NO_COLUMN = Column(ColumnRecord())
"""It stands for a column that no row of a page has."""


def marked(*rows: Cells | list[int]) -> Cells:
    """Return a boolean for each row of a page, which is true for those in any of some arrays."""
    is_marked = np.zeros(PAGE_SIZE, np.bool_)
    for some in rows:
        if len(some):
            is_marked[some] = True
    return is_marked


def _meaning(text: str) -> Attribute:
    meanings = (as_number(text), as_boolean(text))
    return next((meaning for meaning in meanings if meaning is not None), text)
