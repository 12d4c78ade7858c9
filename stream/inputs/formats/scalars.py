"""Turns the binary formats' scalars that JSON lacks into text and numbers."""

import re
import struct

__all__: list[str] = []

DAY_SECONDS = 86_400
MAX_DECIMAL_BYTES = 128
MAX_DECIMAL_SCALE = 1000

_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")
_FLOAT = struct.Struct("f")


def text_or_none(data: bytes) -> str | None:
    """Return the text in bytes, or None if they are not UTF-8 or hold a control character."""
    try:
        return None if _CONTROL_BYTE.search(data) else data.decode()
    except UnicodeDecodeError:
        return None


def bytes_as_text(data: bytes) -> str:
    """Return the text in bytes, or their hexadecimal digits if they hold no text."""
    return text_or_none(data) or data.hex()


def decimal_number(unscaled: bytes, scale: int) -> int | float:
    """Return a big-endian integer over `10 ** scale`. A whole number is exact, as an ID must be.

    Raises:
        ValueError: The number is out of range.
    """
    if len(unscaled) > MAX_DECIMAL_BYTES or abs(scale) > MAX_DECIMAL_SCALE:
        raise ValueError("a decimal is out of range")
    digits = int.from_bytes(unscaled, signed=True)
    power: int = 10 ** abs(scale)
    if scale <= 0:
        return digits * power
    return digits / power if digits % power else digits // power


def short_float(number: float) -> float:
    """Return a 32-bit float as its writer meant it: 0.9, and not 0.8999999761581421."""
    short = float(f"{number:.7g}")
    return short if _FLOAT.unpack(_FLOAT.pack(short))[0] == number else number
