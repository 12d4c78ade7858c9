"""The errors that all formats raise, and the limits on what one message may hold."""

from ....store.errors import InvalidEventError
from ....store.events import MAX_MESSAGE_BYTES

__all__: list[str] = []

MAX_DEPTH = 50
"""Avro records, and the declarations of Protobuf types, nest at most this deeply."""
MAX_VALUES = 500_000
"""A message gives at most this many records and values that take no bytes, such as defaults."""


class SchemaError(ValueError):
    """A schema cannot be used. The message gives the cause, and the caller names the schema."""


def undecodable(reason: str) -> InvalidEventError:
    """Return the error for bytes that are no message of the input's format."""
    return InvalidEventError(reason, code="not_json")


def too_large(size: int) -> InvalidEventError:
    """Return the error for a message of `size` bytes, which is over the limit."""
    return InvalidEventError(
        f"the message has {size} bytes, over {MAX_MESSAGE_BYTES}", code="too_large"
    )


def too_many_values() -> InvalidEventError:
    """Return the error for a message that would fill the memory, though it has few bytes."""
    return InvalidEventError(f"the message holds over {MAX_VALUES} values", code="too_large")


def too_deep() -> InvalidEventError:
    """Return the error for a message whose nesting would overflow the stack."""
    return undecodable("the message is nested too deeply")


def one_line(text: object) -> str:
    """Return a library's or a server's words as a short line of printable characters."""
    printable = "".join(each if each.isprintable() else " " for each in str(text)[:1000])
    return " ".join(printable.split())[:300]
