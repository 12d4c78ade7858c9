"""Parses the cells that hold a JSON list or object."""

import json
from collections.abc import Iterator
from typing import Any

__all__: list[str] = []

Path = tuple[str, ...]
"""The keys that lead to a value in nested objects."""
MAX_DEPTH = 3

TEXT_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
"""Decodes JSON with its numbers as they were written, since they may be ids."""
_PAIR_KEYS = ({"name", "value"}, {"key", "value"})


def parse_nested(text: str) -> list[Any] | dict[str, Any] | None:
    """Return the list or the object in a cell, with its numbers as text, or None if it has none."""
    if not text.startswith(("[", "{")):
        return None
    try:
        value: list[Any] | dict[str, Any] = TEXT_DECODER.decode(text)
    except (ValueError, RecursionError):
        return None
    return value


def parse_fields(text: str) -> list[Any] | dict[str, Any] | None:
    """Return what `parse_nested` does, but a list of names and values as one object."""
    value = parse_nested(text)
    if not value or not isinstance(value, list):
        return value
    if all(isinstance(each, dict) and each.keys() in _PAIR_KEYS for each in value):
        return {str(each.get("name", each.get("key"))): each["value"] for each in value}
    return value


def paths_in(value: object, above: Path = ()) -> Iterator[Path]:
    """Yield the path of each value in an object that is no object itself."""
    if isinstance(value, dict) and len(above) < MAX_DEPTH:
        for key, inner in value.items():
            yield from paths_in(inner, (*above, key))
    elif above:
        yield above


def cell_at(value: object, path: Path) -> str:
    """Return the value at a path as a cell's text, which is empty if there is none."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    if value is None or isinstance(value, str):
        return value or ""
    return json.dumps(value, ensure_ascii=False)
