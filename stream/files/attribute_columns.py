"""Turns the columns of a catalogue that have no role into typed attributes.

A column's type is decided by its first rows. A later cell that does not fit the type stays text.
"""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

from ...store.attributes import Attribute, Scalar, normal_attribute
from . import cells
from .columns import holds_tokens, without_type
from .layout import most_fit
from .options import DecimalMark

__all__: list[str] = []

ScalarType = Literal["text", "number", "boolean"]

_CODE = re.compile(r"[-+]?0\d.*|\+.*|\d{16,}|\d+[eE]\d+")
"""Matches what only looks like a number: 007, a telephone number, a long id, or a hash."""
_NO_VALUE = {"", "n/a", "nan", "null", "\\n"}
"""The ways to leave out a text. `NA`, `None` and `-` may mean something, such as a region."""


class AttributeColumn(NamedTuple):
    """A column that becomes the attribute of its name."""

    name: str
    place: int
    scalar_type: ScalarType
    is_list: bool
    cell_format: cells.CellFormat
    split: Callable[[str], list[str]]
    """Returns the values in a cell of a list."""

    @property
    def type_name(self) -> str:
        """The type in words."""
        return f"list of {self.scalar_type}" if self.is_list else self.scalar_type

    def value(self, cell: str) -> Attribute | None:
        """Return the attribute in a cell, or None for an empty one, which deletes the attribute."""
        text = cell.strip()
        if text.lower() in (_NO_VALUE if self.scalar_type == "text" else cells.MISSING):
            return None
        if (listed := _json_list(text)) is not None:
            return listed
        return list(map(self._scalar, self.split(text))) if self.is_list else self._scalar(text)

    def _scalar(self, text: str) -> Scalar:
        if self.scalar_type == "boolean":
            return cells.BOOLEANS.get(text.lower(), text)
        number = _number(text, self.cell_format) if self.scalar_type == "number" else None
        return text if number is None else number


def attribute_columns(
    names: Sequence[str],
    places: Iterable[int],
    sample: Sequence[Sequence[str]],
    decimal: DecimalMark | None,
) -> list[AttributeColumn]:
    """Return how to read some columns of a catalogue.

    Args:
        names: The names in the header.
        places: The indexes of the columns to read.
        sample: The table's first rows.
        decimal: The decimal mark, if the user has given one.
    """
    columns = []
    for place in places:
        texts = [row[place].strip() for row in sample if len(row) > place]
        texts = [text for text in texts if text.lower() not in cells.MISSING]
        split = cells.tokens if holds_tokens(names[place]) else _parts
        is_list = any(_json_list(text) is not None or len(split(text)) > 1 for text in texts)
        parts = [part for text in texts for part in split(text)]
        scalar_type, cell_format = _type_of(parts, decimal)
        name = without_type(names[place])
        columns.append(AttributeColumn(name, place, scalar_type, is_list, cell_format, split))
    return columns


def _type_of(texts: list[str], decimal: DecimalMark | None) -> tuple[ScalarType, cells.CellFormat]:
    """Return the type of some cells. Numbers whose decimal mark nothing tells stay text."""

    if most_fit(lambda text: text.lower() in cells.BOOLEANS, texts):
        return "boolean", cells.CellFormat()
    with suppress(ValueError):
        cell_format = cells.CellFormat(decimal=decimal or cells.decimal_mark(texts))
        has_codes = any(map(_CODE.fullmatch, texts))
        if not has_codes and most_fit(lambda text: _number(text, cell_format) is not None, texts):
            return "number", cell_format
    return "text", cells.CellFormat()


def _number(text: str, cell_format: cells.CellFormat) -> Scalar | None:
    with suppress(ValueError, OverflowError):
        number = cell_format.number(text, "attribute")
        if not _CODE.fullmatch(cells.in_ascii(text)):
            return int(number) if number == int(number) and abs(number) < 2**53 else number
    return None


def _json_list(text: str) -> Attribute | None:
    if text.startswith("[") and text.endswith("]"):
        with suppress(ValueError, RecursionError):
            return normal_attribute(json.loads(text))
    return None


def _parts(text: str) -> list[str]:
    """Return the values in a cell. A comma, or a semicolon before a space, is only punctuation."""
    if text.startswith("[") and text.endswith("]") and "{" not in text:
        return cells.tags(text)
    is_listed = "|" in text or (";" in text and "; " not in text)
    return cells.tags(text) if is_listed else [text]
