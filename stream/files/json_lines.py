"""Finds the values in text that is JSON, or that is Python's literals with one to a line.

Arrays are streamed by the standard library's decoder, a value at a time, because that gives each
value's own text and line. A streaming parser such as ijson gives neither. It also rewrites numbers
that may be ids (1e3 becomes 1E+3), stops for good at a NaN or a stray byte, has no limit on a
value's size or depth, and takes about three times as long to give events.
"""

import ast
import io
import json
import re
import warnings
from collections.abc import Iterator

from ...store.errors import FileError
from .nested_values import TEXT_DECODER
from .options import FileReport
from .text import MAX_LINE, Line, repaired

__all__: list[str] = []

PYTHON_OBJECT = re.compile(r"\{u?'[^'\n]*': ")
"""Matches the start of a dictionary as Python prints it."""
BETWEEN_VALUES = re.compile(r"[\s,\[\]]*")
"""Matches what may stand between two values: white space, commas and the brackets of arrays."""


def as_json(text: str) -> str:
    """Return a Python literal as JSON, or any other text as it is."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of backslashes that escape nothing
            return json.dumps(ast.literal_eval(text.strip()))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text


def chunks_in(text: io.TextIOWrapper) -> Iterator[str]:
    """Yield a file's text in chunks for `json_values`."""
    while chunk := text.read(2 * MAX_LINE):
        yield chunk


def chunks_of_lines(lines: Iterator[Line]) -> Iterator[str]:
    """Yield some of a file's lines in chunks for `json_values`, with the others left blank."""
    chunk = io.StringIO()
    last = 1
    for number, text in lines:
        chunk.write("\n" * (number - last) + text)
        last = number
        if chunk.tell() > MAX_LINE:
            yield chunk.getvalue()
            chunk = io.StringIO()
    yield chunk.getvalue()


def json_values(chunks: Iterator[str], report: FileReport) -> Iterator[Line]:
    """Yield the first line's number and the text of each JSON value, in bounded memory.

    Args:
        chunks: Arrays of values, or values one after another. A value may span lines.
        report: The file's report, where a repaired encoding is noted.

    Raises:
        FileError: A value is broken, too long or nested too deeply, or an array is not closed.
    """
    buffer = ""
    start = 0
    line = 1
    open_arrays = 0
    has_ended = False
    while True:
        if not has_ended and len(buffer) - start <= MAX_LINE:
            # With this much ahead, any value that is not too long is whole in the buffer.
            chunk = next(chunks, "")
            buffer = buffer[start:] + chunk
            start = 0
            has_ended = not chunk
            continue
        gap = BETWEEN_VALUES.match(buffer, start, start + 4096)
        if gap and gap[0]:
            line += gap[0].count("\n")
            open_arrays += gap[0].count("[") - gap[0].count("]")
            start = gap.end()
            continue
        if start == len(buffer):
            if open_arrays:
                raise FileError(f"the JSON array is not closed at line {line}: is it cut short?")
            return
        try:
            _, end = TEXT_DECODER.raw_decode(buffer, start)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it is nested too deeply")
            raise FileError(
                f"the JSON value at line {line} is broken, or over {MAX_LINE} characters: {cause}"
            ) from None
        yield line, repaired(buffer[start:end], report)
        line += buffer.count("\n", start, end)
        start = end
