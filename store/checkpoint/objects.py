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


def values_of(name: str, component: Any) -> Iterator[tuple[str, Any]]:
    """Yield the values that make up an object's state, each with its name. Arrays are not copied.

    Args:
        name: The path of attributes that leads to the object, which each name starts with.
        component: The object.
    """
    if isinstance(component, Pool):
        component = component._replace(cells=component.cells[: component.used])
    fields = _fields(component)
    if not fields:
        yield name, component
    for field, stored_name in fields.items():
        yield from values_of(f"{name}.{stored_name}", getattr(component, field))


def restored(name: str, component: Any, values: Values) -> Any:
    """Return an object with the state that a checkpoint has for it.

    An object with `SAVED` is changed in place and returned. Any other is replaced.

    Args:
        name: The path of attributes that leads to the object, as `values_of` was given it.
        component: A new object of the right type.
        values: The checkpoint.
    """
    fields = _fields(component)
    if not fields:
        value = values[name]
        return value.view(component.dtype) if isinstance(component, np.ndarray) else value
    if isinstance(component, tuple):
        parts = (
            restored(f"{name}.{stored_name}", getattr(component, field), values)
            for field, stored_name in fields.items()
        )
        return type(component)(*parts)
    for field, stored_name in fields.items():
        value = restored(f"{name}.{stored_name}", getattr(component, field), values)
        setattr(component, field, value)
    return component


def _fields(component: Any) -> dict[str, str]:
    """Return the attributes that are saved, each with the name that it is stored under."""
    attributes = getattr(component, "SAVED", getattr(component, "_fields", ()))
    stored_names = dict(getattr(component, "SAVED_AS", ()))
    return {attribute: stored_names.get(attribute, attribute) for attribute in attributes}
