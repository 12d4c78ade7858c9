"""Rewrites a writer's schema, keeping its encoding, so that fastavro gives plain data."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from ..faults import SchemaError
from .limits import ReadBudget
from .logical_types import Schema, variable_decimal, with_conversion

__all__: list[str] = []

PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")
NAMED = ("record", "error", "enum", "fixed")
MAX_COLLECTION_DEPTH = 20
"""Arrays, maps and unions nest at most this deeply with no record between them."""


class RewrittenType(NamedTuple):
    """A type for fastavro."""

    schema: Any
    depth: float
    """At most this many records enclose one byte of a value. It is infinite if the bytes do not
    bound the value: the type is recursive, or has a part that takes no bytes."""


class SchemaRewriter:
    """Rewrites one schema.

    Defaults, aliases and documentation are dropped. They play no part in reading a message by its
    writer's schema, and registries accept defaults that fastavro would refuse.

    Args:
        references: Other schemas, whose named types this one may use.
        budget: If given, records and values of no bytes report to it as they are read.
    """

    def __init__(self, references: Iterable[Any], budget: ReadBudget | None) -> None:
        self._budget = budget
        self._declared: dict[str, Schema] = {}
        self._defined: dict[str, RewrittenType] = {}
        for reference in references:
            self._declare(reference, "")

    def rewrite(self, schema: Any) -> RewrittenType:
        """Return the schema for fastavro. One of the wrong form raises what Python raises."""
        self._declare(schema, "")
        return self._type(schema, "", 0)

    def _declare(self, schema: Any, namespace: str) -> None:
        """Note each named type within a schema under its full name."""
        if isinstance(schema, list):
            for branch in schema:
                self._declare(branch, namespace)
        elif isinstance(schema, dict):
            if schema["type"] in NAMED:
                name = _full_name(schema["name"], schema.get("namespace", namespace))
                self._declared[name] = schema
                namespace = name.rpartition(".")[0]
            fields = [field["type"] for field in schema.get("fields", ())]
            parts = [schema["type"], schema.get("items"), schema.get("values"), *fields]
            self._declare(parts, namespace)

    def _type(self, schema: Any, namespace: str, collections: int) -> RewrittenType:
        if collections > MAX_COLLECTION_DEPTH:
            raise SchemaError("it is nested too deeply")
        if isinstance(schema, list):
            # A union's index takes a byte, so its null needs no counting.
            branches = [
                RewrittenType("null", 0)
                if branch in ("null", {"type": "null"})
                else self._type(branch, namespace, collections + 1)
                for branch in schema
            ]
            return RewrittenType([branch.schema for branch in branches], _deepest(branches))
        declared = schema if isinstance(schema, dict) else {"type": schema}
        kind = declared["type"]
        if isinstance(kind, dict | list):
            return self._type(kind, namespace, collections + 1)
        if kind == "null":
            return self._null()
        if kind in PRIMITIVES:
            converted = with_conversion({"type": kind}, declared)
            return RewrittenType(converted if len(converted) > 1 else kind, 0)
        if kind in ("array", "map"):
            part = "items" if kind == "array" else "values"
            inner = self._type(declared[part], namespace, collections + 1)
            return RewrittenType({"type": kind, part: inner.schema}, inner.depth)
        if kind in NAMED:
            return self._named(_full_name(declared["name"], declared.get("namespace", namespace)))
        for name in (_full_name(kind, namespace), kind):
            if name in self._declared:
                return self._named(name)
        raise SchemaError(f"it uses the type {kind!r:.100}, which it does not define")

    def _null(self) -> RewrittenType:
        return RewrittenType(self._budget.counted_null() if self._budget else "null", math.inf)

    def _named(self, name: str) -> RewrittenType:
        """Return a named type's definition where it is first used, and later a reference to it."""
        if name in self._defined:
            return self._defined[name]
        declared = self._declared[name]
        kind = declared["type"]
        if kind == "fixed" and int(declared["size"]) <= 0:
            return self._null()
        new_name = f"t{len(self._defined)}"
        self._defined[name] = RewrittenType(new_name, math.inf)  # A use from within is recursion.
        if kind == "enum":
            symbols = declared["symbols"]
            defined = RewrittenType({"type": kind, "name": new_name, "symbols": symbols}, 0)
        elif kind == "fixed":
            bare = {"type": kind, "name": new_name, "size": int(declared["size"])}
            defined = RewrittenType(with_conversion(bare, declared), 0)
        else:
            defined = self._record(declared, new_name, name.rpartition(".")[0])
        self._defined[name] = RewrittenType(new_name, defined.depth)
        return defined

    def _record(self, declared: Schema, name: str, namespace: str) -> RewrittenType:
        if decimal := variable_decimal(declared, name):
            return RewrittenType(decimal, 1)
        types = [self._type(field["type"], namespace, 0) for field in declared["fields"]]
        fields = [
            {"name": str(field["name"]), "type": rewritten.schema}
            for field, rewritten in zip(declared["fields"], types, strict=True)
        ]
        record = {"type": "record", "name": name, "fields": fields}
        if self._budget:
            record = self._budget.counted_record(record)
        return RewrittenType(record, 1 + _deepest(types))


def _full_name(name: str, namespace: str | None) -> str:
    return f"{namespace}.{name}" if namespace and "." not in name else name.removeprefix(".")


def _deepest(types: list[RewrittenType]) -> float:
    return max((each.depth for each in types), default=math.inf)
