"""Objects as a checkpoint's named values.

A class lists in `SAVED` the attributes that make up its state. Each is an array, a named tuple of
such, another object with `SAVED`, or a plain value. A property can stand for what is none of those.

A value is named by the path of attributes that leads to it, and those names are part of the format.
A class whose attribute is stored under another name gives that name in `SAVED_AS`, which holds
pairs of the attribute and the stored name. A named tuple has it as a property.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..kernels.arrays import Pool
from .format import Values

__all__: list[str] = []


def values_of(name: str, thing: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(thing, Pool):
        thing = thing._replace(cells=thing.cells[: thing.used])
    if not (fields := _fields(thing)):
        yield name, thing
    for field, stored_name in fields.items():
        yield from values_of(f"{name}.{stored_name}", getattr(thing, field))


def restored(name: str, thing: Any, values: Values) -> Any:
    """A new thing with its saved state: itself, if it can be changed."""
    if not (fields := _fields(thing)):
        value = values[name]
        return value.view(thing.dtype) if isinstance(thing, np.ndarray) else value
    if isinstance(thing, tuple):
        parts = (
            restored(f"{name}.{stored_name}", getattr(thing, field), values)
            for field, stored_name in fields.items()
        )
        return type(thing)(*parts)
    for field, stored_name in fields.items():
        setattr(thing, field, restored(f"{name}.{stored_name}", getattr(thing, field), values))
    return thing


def _fields(thing: Any) -> dict[str, str]:
    """Return the attributes that are saved, each with the name that it is stored under."""
    attributes = getattr(thing, "SAVED", getattr(thing, "_fields", ()))
    stored_names = dict(getattr(thing, "SAVED_AS", ()))
    return {attribute: stored_names.get(attribute, attribute) for attribute in attributes}
