"""The values of items' attributes, and the numbers and booleans that a text can spell."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress

from .errors import InvalidEventError

__all__: list[str] = []

Scalar = str | int | float | bool
Attribute = Scalar | list[Scalar]

MAX_INTEGER = 2**63 - 1
"""MessagePack cannot store much more, so an integer of a greater size is kept as its digits."""
UNREADABLE = "unreadable"
"""This takes the place of a field of an `item` event that cannot be read."""
KINDS_OF_VALUE = "text, a finite number, a boolean or a list of those"

_INTEGER = re.compile(r"[-+]?\d{1,300}", re.ASCII)
_DECIMAL = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?", re.ASCII)
_BOOLEANS = {"true": True, "false": False}


def checked_attributes(attributes: Mapping[str, object]) -> dict[str, Attribute]:
    """Return the field `attributes` in its normal form, or raise `InvalidEventError`."""
    checked = {}
    for name, given in attributes.items():
        value = normal_attribute(given)
        if value is None or normal_scalar(name) is None:
            fault = f"`attributes` has {name!r:.60}, which is not valid Unicode {KINDS_OF_VALUE}"
            raise InvalidEventError(fault, field="attributes")
        checked[name] = value
    return checked


def normal_changes(changes: object) -> dict[str, object] | str:
    """Return the field `set_attributes`, with an empty object for each unreadable value."""
    if not isinstance(changes, Mapping):
        return UNREADABLE
    normal: dict[str, object] = {}
    for name, given in changes.items():
        value = normal_attribute(given)
        if not isinstance(name, str) or normal_scalar(name) is None:
            normal[ascii(name)] = {}
        else:
            normal[name] = {} if value is None and given is not None else value
    return normal


def normal_attribute(value: object) -> Attribute | None:
    """Return a value as an attribute, or None if it cannot be one."""
    if not isinstance(value, list | tuple):
        return normal_scalar(value)
    scalars = [scalar for scalar in map(normal_scalar, value) if scalar is not None]
    return scalars if len(scalars) == len(value) else None


def normal_scalar(value: object) -> Scalar | None:
    """Return valid text, a finite number or a boolean as Python's own type, and else None."""
    if type(value).__module__ == "numpy" and getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, bool):
        return value
    if isinstance(value, str):
        with suppress(UnicodeEncodeError):
            return value.encode().decode()
    elif isinstance(value, int):
        with suppress(ValueError):  # Python refuses to print thousands of digits.
            return int(value) if abs(value) <= MAX_INTEGER else str(value)
    elif isinstance(value, float) and math.isfinite(value):
        return float(value)
    return None


def scalars_in(value: Attribute) -> list[Scalar]:
    """Return the values of a list, or a single value as a list."""
    return value if isinstance(value, list) else [value]


def as_number(value: Scalar) -> int | float | None:
    """Return a number, or the one that a text spells, or else None. A boolean is no number."""
    if not isinstance(value, str):
        return None if isinstance(value, bool) else value
    text = value.strip()
    if _INTEGER.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text) and math.isfinite(number := float(text)):
        return number
    return None


def as_boolean(value: Scalar) -> bool | None:
    """Return a boolean, or the one that a text spells in any letter case, or else None."""
    if isinstance(value, str):
        return _BOOLEANS.get(value.strip().lower())
    return value if isinstance(value, bool) else None


def as_text(value: Scalar) -> str:
    """Return a value as JSON writes it, but a text without quotes and a whole number without .0."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer() and abs(value) <= MAX_INTEGER:
        return str(int(value))
    return str(value)
