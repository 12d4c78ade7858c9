"""Parses JSON as producers write it."""

import json

import msgspec

from .faults import one_line, too_deep, undecodable

__all__: list[str] = []

_decode = msgspec.json.Decoder().decode


def parse_json(text: bytes) -> object:
    """Return the value in JSON text, or raise `InvalidEventError`. Integers are exact."""
    try:
        return _decode(text)
    except RecursionError:
        raise too_deep() from None
    except UnicodeDecodeError:
        raise undecodable("the message is not UTF-8") from None
    except msgspec.DecodeError as error:
        cause = one_line(error).removeprefix("JSON is malformed: ")
    try:
        # The standard library also takes a byte order mark, and Python's `NaN` and `Infinity`.
        value = json.loads(text.decode("utf-8-sig"))
        msgspec.json.encode(value)  # It takes half a surrogate pair too, which this refuses.
    except (ValueError, RecursionError):
        raise undecodable(f"the message is not JSON: {cause}") from None
    return value
