"""Reads an input's `schema_file`, and reports its faults as those of a setting."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ....store.errors import SettingsError
from .faults import SchemaError, one_line

__all__: list[str] = []

MAX_SCHEMA_BYTES = 2**24


def read_schema_file(path: str) -> bytes:
    """Return a schema file's bytes, or raise `OSError` or `SchemaError`."""
    with Path(path).open("rb") as file:
        content = file.read(MAX_SCHEMA_BYTES + 1)
    if len(content) > MAX_SCHEMA_BYTES:
        raise SchemaError(f"it has over {MAX_SCHEMA_BYTES} bytes")
    return content


@contextmanager
def reporting_schema_file(path: str) -> Iterator[None]:
    """Turn a failure to read or to compile the file at `path` into a `SettingsError`."""
    try:
        yield
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise SettingsError(f"cannot use `schema_file` {one_line(path)}: {cause}") from None
