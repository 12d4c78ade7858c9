"""Reads files as lines of text, whatever their encoding and line ends."""

import codecs
import io
import re
from collections.abc import Iterator

from ...store.errors import FileError
from ...store.events import MAX_MESSAGE_BYTES
from .options import BadRow, FileReport

__all__: list[str] = []

MAX_LINE = MAX_MESSAGE_BYTES
"""The most characters that a line, or a JSON value, may have."""
BLOCK_CHARACTERS = 1 << 16
"""About this much is read ahead, to be taken as one block of lines."""
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook that is old or encrypted: save it as .xlsx or CSV",
    b"7z\xbc\xaf\x27\x1c": "a 7z archive: unpack it first",
    b"Rar!\x1a\x07": "a RAR archive: unpack it first",
    b"\x04\x22\x4d\x18": "compressed with LZ4: unpack it first",
    b"\xff\x06\x00\x00sNaPpY": "compressed with Snappy: unpack it first",
    b"\x82SNAPPY\x00": "compressed with Snappy: unpack it first",
    b"\x89LZO\x00": "compressed with LZO: unpack it first",
    b"ORC\x00": "ORC: export it as Parquet or CSV",
    b"ORC\x11": "ORC: export it as Parquet or CSV",
    b"ARROW1\x00": "an Arrow file: export it as Parquet or CSV",
    b"SQLite format 3\x00": "an SQLite database: export its table as CSV",
}
"""The first bytes of formats that cannot be read, each with advice for the user."""
UNDECODED = re.compile("[\udc80-\udcff]")
"""Matches a byte that could not be decoded, as `surrogateescape` keeps it."""
OTHER_SCRIPT = re.compile("[\udc80-\udcff]{4}")
"""Matches four such bytes in a row, which Western text in Windows-1252 does not have."""

Line = tuple[int, str]
"""The number of a line, counted from 1, and its text."""


def encoding_of(head: bytes, given: str | None) -> str:
    """Return the name of a file's encoding.

    Args:
        head: The first bytes of the file.
        given: The encoding that the user has named, if any.

    Raises:
        FileError: The file has a format that cannot be read, or the given encoding is unknown.
    """
    for magic, advice in OTHER_FORMATS.items():
        if head.startswith(magic):
            raise FileError(f"it is {advice}")
    if given:
        try:
            b"a".decode(given, "ignore")
        except (LookupError, UnicodeError):
            raise FileError(f"--encoding {given!r} is no known encoding") from None
        return codecs.lookup(given).name
    for mark, encoding in BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # In UTF-16 with no mark, every second byte of ASCII text is zero.
    even_zeros = head[:400:2].count(0)
    odd_zeros = head[1:400:2].count(0)
    fewer, more = sorted((even_zeros, odd_zeros))
    if more > min(len(head), 400) / 4 and fewer < more / 4:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return "utf-8"


def open_text(stream: io.BufferedReader, encoding: str) -> io.TextIOWrapper:
    """Return `stream` as text. Unless `encoding` is UTF-16 or -32, bad bytes become surrogates."""
    is_utf8 = encoding == "utf-8"
    errors = "strict" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
    return io.TextIOWrapper(stream, "utf-8-sig" if is_utf8 else encoding, errors)


def repaired(text: str, report: FileReport) -> str:
    """Return text that failed to decode as UTF-8, decoded as Windows-1252 instead.

    Args:
        text: A line or a value from `open_text`. Any other than such text is returned as it is.
        report: The file's report, which gives the encoding and notes the repair.

    Raises:
        FileError: The text is not Windows-1252 either.
    """
    if text.isascii() or not UNDECODED.search(text) or not report.encoding.startswith("utf-8"):
        return text
    if OTHER_SCRIPT.search(text):
        raise FileError("it is neither UTF-8 nor Windows-1252: name its encoding with --encoding")
    if not UNDECODED.sub("", text).isascii():  # damaged UTF-8, which its event's check refuses
        return text
    report.encoding = "utf-8, and windows-1252 where it is not"
    return text.encode(errors="surrogateescape").decode("cp1252", "surrogateescape")


class LineReader:
    """Reads a file's lines one at a time, or many at once where they match a pattern.

    Args:
        text: The file, from `open_text`.
        report: Where a line over `MAX_LINE` is counted as bad. It is skipped in bounded memory.
    """

    def __init__(self, text: io.TextIOWrapper, report: FileReport) -> None:
        self._text = text
        self._report = report
        self._number = 0
        self._ahead = ""
        """This has been read from the file, and is given out from `_start` on."""
        self._start = 0

    def lines(self) -> Iterator[Line]:
        """Yield each line that `take` has not, with its number and without its line end."""
        read_line = self._text.readline
        while line := (self._line_ahead() if self._ahead else read_line(MAX_LINE + 1)):
            self._number += 1
            if len(line) > MAX_LINE and line[-1] != "\n":
                while line and line[-1] != "\n":
                    line = read_line(MAX_LINE)
                self._report.refuse(
                    BadRow(self._number, f"the line has over {MAX_LINE} characters")
                )
            elif line.isascii():
                yield self._number, line.rstrip("\n")
            else:
                yield self._number, repaired(line, self._report).rstrip("\n").lstrip("\ufeff")

    def take(self, pattern: re.Pattern[str]) -> Line:
        """Return the number of the next line, and what a pattern of whole lines matches there."""
        if len(self._ahead) - self._start < BLOCK_CHARACTERS // 8:
            self._ahead = self._ahead[self._start :] + self._text.read(BLOCK_CHARACTERS)
            self._start = 0
        match = pattern.match(self._ahead, self._start)
        text = match[0] if match else ""
        first = self._number + 1
        self._number += text.count("\n")
        self._start += len(text)
        return first, text

    def _line_ahead(self) -> str:
        start = self._start
        if end := self._ahead.find("\n", start) + 1:
            self._start = end
            return self._ahead[start:end]
        begun = self._ahead[start:]
        self._ahead = ""
        self._start = 0
        return begun + self._text.readline(MAX_LINE + 1 - len(begun))
