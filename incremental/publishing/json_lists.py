"""Encodes many public lists as JSON at once. Each item's id is escaped only the first time."""

import time
from typing import NamedTuple

import msgspec
import numpy as np

from ...store.graph.names import Names
from ...store.kernels.arrays import SPAN, Array, grown
from ...store.kernels.intrinsics import prefetch
from ...store.kernels.jit import helper, kernel
from .buffer import Buffer

BYTES_PER_SCORE = 12
"""No score's text is longer than this."""
ZERO_BELOW = 1e-20
"""A smaller score is written as 0."""
DIGITS = 5
"""A score is written with this many significant digits."""
POWERS = 10.0 ** np.arange(40)

OPEN = np.frombuffer(b'{"items":[', np.uint8)
BETWEEN = np.frombuffer(b'],"scores":[', np.uint8)
ZERO = np.frombuffer(b"0.0", np.uint8)
EXPONENT = np.frombuffer(b"e-", np.uint8)
COMMA = ord(",")
DIGIT_0 = ord("0")


class QuotedIds(NamedTuple):
    """Items' ids as JSON strings."""

    text: Array
    spans: Array
    """By node, where its string is in `text`. The size is 0 until it has been quoted."""


class ListEncoder:
    """Encodes lists of nodes as JSON lists of their ids, which it reads from the given names."""

    def __init__(self, names: Names) -> None:
        self._names = names
        self.forget_ids()

    def forget_ids(self) -> None:
        """Forget each node's id. Call it when nodes may have been given to other items."""
        self._quoted = QuotedIds(np.zeros(0, np.uint8), np.zeros(0, SPAN))
        self._text_size = 0

    def encode(self, lists: Buffer) -> list[bytes]:
        """Return `{"items": [...], "scores": [...], "ts": now}` for each list of scored nodes."""
        items = lists.written["id"]
        self._quoted = self._quoted._replace(spans=grown(self._quoted.spans, len(self._names)))
        sizes = self._quoted.spans["size"][items]
        if not sizes.all():
            self._quote(np.unique(items[sizes == 0]))
            sizes = self._quoted.spans["size"][items]
        close = np.frombuffer(b'],"ts":%.3f}' % time.time(), np.uint8)
        list_count = len(lists.ends) - 1
        frame_size = len(OPEN) + len(BETWEEN) + len(close)
        room = int(sizes.sum()) + len(items) * (BYTES_PER_SCORE + 2) + list_count * frame_size
        out = Buffer.of(list_count, room, np.dtype(np.uint8))
        _encode(lists, self._quoted, close, out)
        return out.values()

    def _quote(self, items: Array) -> None:
        """Append the JSON strings of some items' ids."""
        strings = list(map(msgspec.json.encode, self._names.of(items)))
        sizes = np.array([len(string) for string in strings])
        start = self._text_size
        self._text_size += int(sizes.sum())
        text = grown(self._quoted.text, self._text_size, start)
        text[start : self._text_size] = np.frombuffer(b"".join(strings), np.uint8)
        spans = self._quoted.spans
        spans["start"][items] = start + sizes.cumsum() - sizes
        spans["size"][items] = sizes
        self._quoted = QuotedIds(text, spans)


@kernel
def _encode(lists: Buffer, quoted: QuotedIds, close: Array, out: Buffer) -> None:
    """Write each list's JSON. A comma follows each element, and the last one is overwritten."""
    text = out.cells
    at = 0
    for i in range(len(lists.ends) - 1):
        cells = lists.cells[lists.ends[i] : lists.ends[i + 1]]
        has_last_comma = len(cells) > 0
        for cell in cells:
            prefetch(quoted.text, quoted.spans[cell.id].start)
        at = _copy(text, at, OPEN)
        for cell in cells:
            span = quoted.spans[cell.id]
            at = _copy(text, at, quoted.text[span.start : span.start + span.size]) + 1
            text[at - 1] = COMMA
        at = _copy(text, at - has_last_comma, BETWEEN)
        for cell in cells:
            at = _put_score(text, at, cell.score) + 1
            text[at - 1] = COMMA
        at = _copy(text, at - has_last_comma, close)
        out.ends[i + 1] = at


@helper
def _copy(text: Array, at: int, piece: Array) -> int:
    """Write some bytes at a position, and return the position after them."""
    for i in range(len(piece)):
        text[np.uint64(at + i)] = piece[i]
    return at + len(piece)


@helper
def _put_score(text: Array, at: int, score: float) -> int:
    """Write a score under 10,000 in a form such as `12346e-7`, and return the position after it."""
    if score < ZERO_BELOW:
        return _copy(text, at, ZERO)
    binary_exponent = int(np.float32(score).view(np.int32) >> 23) - 127
    decimal_exponent = binary_exponent * 1233 >> 12  # 1233 / 4096 is log10(2).
    exponent = max(0, DIGITS - 2 - decimal_exponent)
    exponent += score * POWERS[exponent] < POWERS[DIGITS - 1]
    digits = np.uint32(min(score * POWERS[exponent] + 0.5, POWERS[DIGITS] - 1))
    for i in range(DIGITS):
        text[np.uint64(at + DIGITS - 1 - i)] = DIGIT_0 + digits % np.uint32(10)
        digits //= np.uint32(10)
    at = _copy(text, at + DIGITS, EXPONENT)
    text[np.uint64(at)] = DIGIT_0 + exponent // 10
    at += int(exponent >= 10)
    text[np.uint64(at)] = DIGIT_0 + exponent % 10
    return at + 1
