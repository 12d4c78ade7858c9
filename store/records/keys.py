"""The Redis keys of records."""

import re

from .table import RecordType

__all__: list[str] = []


def key_patterns(namespace: str) -> dict[RecordType, str]:
    """For each part, what makes a key of `pattern % name`."""
    return {part: f"{namespace.replace('%', '%%')}:{part.value}" for part in RecordType}


def parse_key(key: str) -> tuple[RecordType, int | str] | None:
    """The part and name of a key without its namespace, if it holds one of many records."""
    for part, prefix in _PREFIXES.items():
        if key.startswith(prefix):
            name = key[len(prefix) :]
            if part.value.endswith("%s"):
                return part, name
            return (part, int(name, 16)) if re.fullmatch("[0-9a-f]+", name) else None
    return None


_PREFIXES = {part: part.value[:-2] for part in RecordType if part.value.endswith(("%s", "%x"))}
