"""Reads a cell that holds several items."""

import re

from . import cells
from .columns import ROLE_OF_NAME, folded
from .nested_values import parse_nested

__all__: list[str] = []

_CLICK_MARKED = re.compile(r"\w+-[01]( \w+-[01])*")
_SEPARATORS = re.compile(r"[\s|,;]+")


def looks_listed(text: str) -> bool:
    """Return whether a cell is a list in brackets, or codes with separators between them."""
    if text.startswith("["):
        return parse_nested(text) is not None or text.startswith("['")
    parts = _SEPARATORS.split(text)
    return len(parts) > 1 and all(map(cells.HAS_DIGIT.search, parts))


def are_click_marked(texts: list[str]) -> bool:
    """Return whether cells list shown items that each end in whether it was clicked, as MIND's."""
    return all(map(_CLICK_MARKED.fullmatch, texts)) and any(" " in text for text in texts)


def listed_ids(text: str) -> list[str]:
    """Return the ids in a cell: a JSON list of ids or of objects, or ids between separators."""
    values = parse_nested(text)
    if isinstance(values, list):
        return [_id_in(value) for value in values]
    if text.startswith("[") or "|" in text:
        return cells.tags(text)
    return list(filter(None, _SEPARATORS.split(text)))


def _id_in(value: object) -> str:
    if isinstance(value, dict):
        keys = [key for key in value if ROLE_OF_NAME.get(folded(key)) == "item"]
        value = value.get(keys[0] if keys else "id")
    if not isinstance(value, str):
        raise ValueError(f"an element of `items` has no id: {value!r:.60}")
    return value
