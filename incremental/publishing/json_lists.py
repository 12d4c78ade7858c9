"""Encodes many public lists as JSON at once. Each item's id is escaped only the first time."""

from typing import NamedTuple

import msgspec
import numpy as np

from ...store.graph.names import Names
from ...store.kernels.arrays import SPAN, Array, grown
from ...store.kernels.intrinsics import prefetch
from ...store.kernels.jit import helper, kernel
from .buffer import Buffer

BYTES_PER_SCORE = 12
ZERO_BELOW = 1e-20
DIGITS = 5
POWERS = 10.0 ** np.arange(40)
OPEN, BETWEEN, ZERO, EXPONENT = (
    np.frombuffer(text, np.uint8) for text in (b'{"items":[', b'],"scores":[', b"0.0", b"e-")
)
COMMA, DIGIT_0 = b",0"


class Quoted(NamedTuple):
    """Ids as JSON strings."""

    text: Array
    spans: Array


class ListEncoder:
    def __init__(self, names: Names) -> None:
        self._names = names
        self._quoted = Quoted(np.zeros(0, np.uint8), np.zeros(0, SPAN))
        self._used = 0

    def encode(self, lists: Buffer, ts: float) -> list[bytes]:
        """`{"items": [...], "scores": [...], "ts": ts}` for each list of nodes and scores."""
        items = lists.cells["id"][: lists.ends[-1]]
        self._quoted = self._quoted._replace(spans=grown(self._quoted.spans, len(self._names)))
        if not (sizes := self._quoted.spans["size"][items]).all():
            self._quote(np.unique(items[sizes == 0]))
            sizes = self._quoted.spans["size"][items]
        close = np.frombuffer(b'],"ts":%.3f}' % ts, np.uint8)
        count, frame = len(lists.ends) - 1, len(OPEN) + len(BETWEEN) + len(close)
        room = int(sizes.sum()) + len(items) * (BYTES_PER_SCORE + 2) + count * frame
        out = Buffer.of(count, room, np.dtype(np.uint8))
        _encode(lists, self._quoted, close, out)
        return out.values()

    def _quote(self, items: Array) -> None:
        quoted = list(map(msgspec.json.encode, self._names.of(items)))
        sizes = np.array([len(text) for text in quoted])
        start, self._used = self._used, self._used + int(sizes.sum())
        text, spans = grown(self._quoted.text, self._used, start), self._quoted.spans
        text[start : self._used] = np.frombuffer(b"".join(quoted), np.uint8)
        spans["start"][items], spans["size"][items] = start + sizes.cumsum() - sizes, sizes
        self._quoted = Quoted(text, spans)


@kernel
def _encode(lists: Buffer, quoted: Quoted, close: Array, out: Buffer) -> None:
    text, at = out.cells, 0
    for i in range(len(lists.ends) - 1):
        cells = lists.cells[lists.ends[i] : lists.ends[i + 1]]
        for cell in cells:
            prefetch(quoted.text, quoted.spans[cell.id].start)
        at = _copy(text, at, OPEN)
        for cell in cells:
            span = quoted.spans[cell.id]
            at = _copy(text, at, quoted.text[span.start : span.start + span.size]) + 1
            text[at - 1] = COMMA
        at = _copy(text, at - (len(cells) > 0), BETWEEN)
        for cell in cells:
            at = _put_score(text, at, cell.score) + 1
            text[at - 1] = COMMA
        at = out.ends[i + 1] = _copy(text, at - (len(cells) > 0), close)


@helper
def _copy(text: Array, at: int, part: Array) -> int:
    for i in range(len(part)):
        text[np.uint64(at + i)] = part[i]
    return at + len(part)


@helper
def _put_score(text: Array, at: int, score: float) -> int:
    """A score under 10,000 with five significant digits, such as `12346e-7`."""
    if score < ZERO_BELOW:
        return _copy(text, at, ZERO)
    twos = int(np.float32(score).view(np.int32) >> 23) - 127
    exponent = max(0, DIGITS - 2 - (twos * 1233 >> 12))  # 1233 / 4096 is log10(2)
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
