"""Builds the Redis keys of records, and takes them apart."""

import re

from .table import Naming, RecordType

__all__: list[str] = []

_PREFIXES = {
    record_type: record_type.traits.pattern.rpartition("%")[0]
    for record_type in RecordType
    if record_type.traits.naming in (Naming.ID, Naming.HEX)
}


def key_patterns(namespace: str) -> dict[RecordType, str]:
    """Return for each type the text for which `pattern % name` is a key in the namespace."""
    escaped = namespace.replace("%", "%%")
    return {record_type: f"{escaped}:{record_type.traits.pattern}" for record_type in RecordType}


def parse_key(key: str) -> tuple[RecordType, int | str] | None:
    """Return the type and the name of a record, given its key without the namespace.

    The result is None for a single record, a writer's own record, and a key that is not ours.
    """
    for record_type, prefix in _PREFIXES.items():
        if key.startswith(prefix):
            name = key[len(prefix) :]
            if record_type.traits.naming is Naming.ID:
                return record_type, name
            return (record_type, int(name, 16)) if re.fullmatch("[0-9a-f]+", name) else None
    return None
