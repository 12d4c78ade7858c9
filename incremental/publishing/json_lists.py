"""Encodes many public lists as JSON at once. Each item's id is escaped only the first time."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from ...store.graph.names import Names
from ...store.kernels.arrays import SCORED_CELL, SPAN, Array, grown
from ...store.kernels.intrinsics import prefetch
from ...store.kernels.jit import helper, kernel
from .buffer import Buffer

BYTES_PER_SCORE = 12
"""No score's text is longer than this."""
ZERO_BELOW = 1e-20
"""A smaller score is written as 0."""
DIGITS = 5
"""A score is written with this many significant digits."""
DORMANT_DIGITS = 3
"""That in a dormant user's or item's list has this many."""
POWERS = 10.0 ** np.arange(40)

OPEN = np.frombuffer(b'{"items":[', np.uint8)
BETWEEN = np.frombuffer(b'],"scores":[', np.uint8)
SEEN = np.frombuffer(b'],"seen":[', np.uint8)
UNTIL = np.frombuffer(b'],"until":', np.uint8)
CLOSE = np.frombuffer(b"]", np.uint8)
ZERO = np.frombuffer(b"0.0", np.uint8)
EXPONENT = np.frombuffer(b"e-", np.uint8)
COMMA = ord(",")
MINUS = ord("-")
DIGIT_0 = ord("0")
BYTES_PER_INTEGER = 20


class Fallbacks(NamedTuple):
    """What tells an app when and how to use the trending list in place of each user's own."""

    until: Array
    """For each list, the time after which the trending list is better, in whole seconds."""
    seen: Buffer
    """For each list, the nodes to leave out of the trending list."""


NO_FALLBACKS = Fallbacks(np.zeros(0, np.int64), Buffer.of(0, 0, SCORED_CELL))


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

    def encode(
        self, lists: Buffer, fallbacks: Fallbacks = NO_FALLBACKS, digits: int = DIGITS
    ) -> Sequence[bytes]:
        """Return `{"items": [...], "scores": [...], "ts": now}` for each list of scored nodes.

        With `fallbacks`, each has the fields `seen` and `until` too. A score has `digits`
        significant digits, which are at most `DIGITS`.
        """
        cells = (lists.written, fallbacks.seen.written)
        self._quoted = self._quoted._replace(spans=grown(self._quoted.spans, len(self._names)))
        room = sum(map(self._room_for, cells))
        close = np.frombuffer(b',"ts":%.3f}' % time.time(), np.uint8)
        list_count = len(lists.ends) - 1
        frame_size = sum(map(len, (OPEN, BETWEEN, SEEN, UNTIL, close))) + BYTES_PER_INTEGER
        room += list_count * frame_size
        out = Buffer.of(list_count, room, np.dtype(np.uint8))
        _encode(lists, fallbacks, self._quoted, digits, close, out)
        return out.joined()

    def _room_for(self, cells: Array) -> int:
        """Quote the ids of some cells, and return the most bytes that they take with scores."""
        unquoted = np.empty(len(cells), np.int32)
        size, count = _measure(cells, self._quoted.spans, unquoted)
        if count:
            self._quote(np.unique(unquoted[:count]))
            size += int(self._quoted.spans["size"][unquoted[:count]].sum())
        return size + len(cells) * (BYTES_PER_SCORE + 2)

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
def _measure(cells: Array, spans: Array, unquoted: Array) -> tuple[int, int]:
    """List the nodes that are not quoted, and return the others' bytes, and the list's length."""
    size = 0
    count = 0
    for cell in cells:
        size += spans[cell.id].size
        if not spans[cell.id].size:
            unquoted[count] = cell.id
            count += 1
    return size, count


@kernel
def _encode(
    lists: Buffer, fallbacks: Fallbacks, quoted: QuotedIds, digits: int, close: Array, out: Buffer
) -> None:
    """Write each list's JSON. A comma follows each element, and the last one is overwritten."""
    text = out.cells
    at = 0
    for i in range(len(lists.ends) - 1):
        cells = lists.cells[lists.ends[i] : lists.ends[i + 1]]
        at = _put_ids(text, _copy(text, at, OPEN), quoted, cells)
        at = _copy(text, at, BETWEEN)
        for cell in cells:
            at = _put_score(text, at, cell.score, digits) + 1
            text[at - 1] = COMMA
        at -= len(cells) > 0
        if len(fallbacks.until):
            seen = fallbacks.seen.cells[fallbacks.seen.ends[i] : fallbacks.seen.ends[i + 1]]
            at = _put_ids(text, _copy(text, at, SEEN), quoted, seen)
            at = _put_integer(text, _copy(text, at, UNTIL), fallbacks.until[i])
        else:
            at = _copy(text, at, CLOSE)
        at = _copy(text, at, close)
        out.ends[i + 1] = at


@helper
def _put_ids(text: Array, at: int, quoted: QuotedIds, cells: Array) -> int:
    """Write the ids of some cells with commas between, and return the position after them."""
    for cell in cells:
        prefetch(quoted.text, quoted.spans[cell.id].start)
    for cell in cells:
        span = quoted.spans[cell.id]
        at = _copy(text, at, quoted.text[span.start : span.start + span.size]) + 1
        text[at - 1] = COMMA
    return at - (len(cells) > 0)


@helper
def _put_integer(text: Array, at: int, number: int) -> int:
    """Write a whole number, and return the position after it."""
    if number < 0:
        text[at] = MINUS
        at += 1
    rest = abs(number)
    stop = at + 1
    while rest >= POWERS[stop - at]:
        stop += 1
    for place in range(stop - 1, at - 1, -1):
        text[place] = DIGIT_0 + rest % 10
        rest //= 10
    return stop


@helper
def _copy(text: Array, at: int, piece: Array) -> int:
    """Write some bytes at a position, and return the position after them."""
    for i in range(len(piece)):
        text[np.uint64(at + i)] = piece[i]
    return at + len(piece)


@helper
def _put_score(text: Array, at: int, score: float, digits: int) -> int:
    """Write a score under 10,000 in a form such as `12346e-7`, and return the position after it."""
    if score < ZERO_BELOW:
        return _copy(text, at, ZERO)
    binary_exponent = int(np.float32(score).view(np.int32) >> 23) - 127
    decimal_exponent = binary_exponent * 1233 >> 12  # 1233 / 4096 is log10(2).
    if score >= POWERS[digits - 1]:
        digits = DIGITS
    exponent = max(0, digits - 2 - decimal_exponent)
    exponent += score * POWERS[exponent] < POWERS[digits - 1]
    rest = np.uint32(min(score * POWERS[exponent] + 0.5, POWERS[digits] - 1))
    for i in range(digits):
        text[np.uint64(at + digits - 1 - i)] = DIGIT_0 + rest % np.uint32(10)
        rest //= np.uint32(10)
    at = _copy(text, at + digits, EXPONENT)
    text[np.uint64(at)] = DIGIT_0 + exponent // 10
    at += int(exponent >= 10)
    text[np.uint64(at)] = DIGIT_0 + exponent % 10
    return at + 1
