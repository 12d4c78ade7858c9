"""Bounds the depth and the size of what fastavro reads.

An array of values that take no bytes can claim any length. Under a recursive schema, a deep message
overflows the C stack in older releases of fastavro, which ends the process. So where a schema
allows either, its types are marked to report to a `ReadBudget` as they are read.
"""

from typing import Any

from ..faults import MAX_DEPTH, MAX_VALUES, too_deep, too_many_values
from .logical_types import Schema, marked, register

__all__: list[str] = []

_ENTRY = " entry"
"""This field, which takes no bytes, comes first in a counted record. No real name has a space."""


class ReadBudget:
    """What the message that is being read has used of the limits."""

    __slots__ = ("_depth", "_values")

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Start on a new message."""
        self._depth = 0
        self._values = 0

    def counted_record(self, record: Schema) -> Schema:
        """Return a record type that counts towards the depth and the number of values."""
        entry = {"name": _ENTRY, "type": marked({"type": "null", "budget": self}, "enter")}
        return marked({**record, "fields": [entry, *record["fields"]], "budget": self}, "leave")

    def counted_null(self) -> Schema:
        """Return a null type that counts towards the number of values."""
        return marked({"type": "null", "budget": self}, "count")

    def _count(self) -> None:
        self._values += 1
        if self._values > MAX_VALUES:
            raise too_many_values()

    def _enter(self) -> None:
        self._count()
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise too_deep()

    def _leave(self, record: dict[str, Any]) -> dict[str, Any]:
        self._depth -= 1
        del record[_ENTRY]
        return record


register("null", "count", lambda _, schema, __: schema["budget"]._count())
register("null", "enter", lambda _, schema, __: schema["budget"]._enter())
register("record", "leave", lambda record, schema, _: schema["budget"]._leave(record))
