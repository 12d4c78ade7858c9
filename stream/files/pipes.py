"""Opens a pipe, whose bytes can be read only once and may come slowly."""

import io
import tempfile
from typing import BinaryIO

from .parts import MAX_LAYERS
from .unpacking import Chunks, ExpansionLimit, buffered, chunks_of, codec_of, decompressed

__all__: list[str] = []


def open_pipe(stream: BinaryIO, limit: ExpansionLimit) -> io.BufferedReader:
    """Return a reader that gives a pipe's bytes as they come, unpacked within the `limit`."""
    data = buffered(limit.packed(chunks_of(stream)), is_live=True)
    for _ in range(MAX_LAYERS):
        codec = codec_of(data.peek(1))
        if codec is None:
            break
        unpacked = limit.unpacked(decompressed(chunks_of(data), codec))
        data = buffered(_held_back(unpacked, limit), is_live=True)
    return data


def _held_back(chunks: Chunks, limit: ExpansionLimit) -> Chunks:
    """Yield chunks, but run ahead while they near the limit, so that a refusal comes quickly."""
    for chunk in chunks:
        yield chunk
        if limit.is_near:
            with tempfile.TemporaryFile() as held:
                while limit.is_near and (ahead := next(chunks, None)):
                    held.write(ahead)
                held.seek(0)
                yield from chunks_of(held)
