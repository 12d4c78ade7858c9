"""Objects as a checkpoint's named values.

A class lists in `SAVED` the attributes that make up its state. Each is an array, a named tuple of
such, another object with `SAVED`, or a plain value. A property can stand for what is none of those.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..graph.arrays import Pool
from .format import Values

__all__: list[str] = []


def values_of(name: str, thing: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(thing, Pool):
        thing = thing._replace(cells=thing.cells[: thing.used])
    if not (fields := _fields(thing)):
        yield name, thing
    for field in fields:
        yield from values_of(f"{name}.{field}", getattr(thing, field))


def restored(name: str, thing: Any, values: Values) -> Any:
    """A new thing with its saved state: itself, if it can be changed."""
    if not (fields := _fields(thing)):
        value = values[name]
        return value.view(thing.dtype) if isinstance(thing, np.ndarray) else value
    if isinstance(thing, tuple):
        return type(thing)(*(restored(f"{name}.{f}", getattr(thing, f), values) for f in fields))
    for field in fields:
        setattr(thing, field, restored(f"{name}.{field}", getattr(thing, field), values))
    return thing


def _fields(thing: Any) -> tuple[str, ...]:
    return getattr(thing, "SAVED", getattr(thing, "_fields", ()))
