"""Reads Avro's binary encoding by the schema that it was written with."""

import io
import json
from collections.abc import Iterable
from typing import Any

from fastavro import parse_schema, schemaless_reader

from .....store.errors import InvalidEventError
from ..faults import (
    MAX_DEPTH,
    MAX_VALUES,
    SchemaError,
    one_line,
    too_deep,
    too_many_values,
    undecodable,
)
from .limits import ReadBudget
from .rewriting import SchemaRewriter

__all__: list[str] = []

_TOO_MANY_EMPTY_ITEMS = "array items that take no bytes"
"""Newer releases of fastavro refuse a huge array in these words, before we can count its items.
Their limit is above ours, so their advice to raise it would not help."""


class AvroSchema:
    """A compiled schema, for one thread at a time.

    Args:
        text: The schema, as JSON.
        label: What the errors of messages call it.
        references: The texts of the schemas whose named types it may use.

    Raises:
        SchemaError: The text is no Avro schema.
    """

    def __init__(self, text: str | bytes, label: str, references: Iterable[str] = ()) -> None:
        self._label = label
        self._budget = ReadBudget()
        try:
            self.declared = json.loads(text)
            """The schema as its JSON has it."""
            others = [json.loads(reference) for reference in references]
            json.dumps([self.declared, others], ensure_ascii=False).encode()  # No lone surrogates.
            plain = SchemaRewriter(others, None).rewrite(self.declared)
            counted = SchemaRewriter(others, self._budget).rewrite(self.declared)
            self._plain = _parsed(plain.schema)
            self._counted = _parsed(counted.schema)
        except SchemaError:
            raise
        except KeyError as error:
            raise SchemaError(f"it is no Avro schema: a type or a field lacks {error}") from None
        except RecursionError:
            raise SchemaError("it is nested too deeply") from None
        except Exception as error:  # JSON of the wrong form fails in many ways.
            raise SchemaError(f"it is no Avro schema: {one_line(error)}") from None
        self._uncounted_bytes = -1 if plain.depth > MAX_DEPTH else MAX_VALUES / max(plain.depth, 1)
        """A message of up to this size cannot pass the limits, so it is read without counting."""

    def read(self, value: bytes, start: int = 0) -> object:
        """Return the data that fills a message from `start` on, or raise `InvalidEventError`."""
        stream = io.BytesIO(value)
        stream.seek(start)
        data = self.read_next(stream, len(value))
        if left := len(value) - stream.tell():
            raise self._misfit(f"{left} of its bytes are left over")
        return data

    def read_all(self, value: bytes, count: int) -> list[object]:
        """Return the `count` values that fill a message, and share its limits."""
        stream = io.BytesIO(value)
        self._budget.reset()
        values = [self._read(stream, self._counted, "strict") for _ in range(count)]
        if left := len(value) - stream.tell():
            raise self._misfit(f"{left} of its bytes are left over")
        return values

    def read_next(self, stream: io.BytesIO, size: int, *, bad_text: str = "strict") -> object:
        """Return the next value in a stream of `size` bytes, or raise `InvalidEventError`.

        Args:
            stream: It stands at the value's start, and is left at its end.
            size: The number of bytes in the stream.
            bad_text: What to do with a string that is not UTF-8, as for `bytes.decode`.
        """
        if size <= self._uncounted_bytes:
            return self._read(stream, self._plain, bad_text)
        self._budget.reset()
        return self._read(stream, self._counted, bad_text)

    def _read(self, stream: io.BytesIO, schema: Any, bad_text: str) -> object:
        try:
            wrapper: Any = schemaless_reader(stream, schema, None, handle_unicode_errors=bad_text)
        except InvalidEventError:
            raise
        except RecursionError:
            raise too_deep() from None
        except EOFError:
            raise self._misfit("it ends too soon") from None
        except UnicodeDecodeError:
            raise self._misfit("a string is not UTF-8") from None
        except IndexError:
            raise self._misfit("it ends too soon, or has no such union branch or symbol") from None
        except Exception as error:  # fastavro lets through whatever wrong bytes lead to.
            if _TOO_MANY_EMPTY_ITEMS in str(error):
                raise too_many_values() from None
            raise self._misfit(one_line(error) or type(error).__name__) from None
        return wrapper["value"]

    def _misfit(self, cause: str) -> InvalidEventError:
        return undecodable(f"the message is not Avro of {self._label}: {cause}")


def _parsed(schema: Any) -> Any:
    """Return a record with a field of this type, since fastavro parses any other at each read."""
    fields = [{"name": "value", "type": schema}]
    return parse_schema({"type": "record", "name": "wrapper", "fields": fields})
