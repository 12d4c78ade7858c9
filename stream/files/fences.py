"""Reads what stands between Markdown's fences, as text that was copied from a page or a chat."""

import re
from collections.abc import Iterable, Iterator

from .columns import header_score
from .options import FileOptions, FileReport
from .text import Line

__all__: list[str] = []

FENCE = re.compile(r"\s*(```|~~~)[\w-]*\s*")
"""Matches the line that starts or ends a block of code in Markdown."""


def opening_fence(lines: Iterable[str], options: FileOptions) -> int | None:
    """Return the index of a fence that comes before any line that could be a header or a row."""
    for index, text in enumerate(lines):
        if FENCE.fullmatch(text):
            return index
        if '"' in text or header_score(re.split(r"[,;:|\t]", text), options) > 1:
            break
    return None


def inside_fences(lines: Iterator[Line], report: FileReport) -> Iterator[Line]:
    """Yield the lines in Markdown's blocks of code."""
    is_inside = False
    for line in lines:
        if FENCE.fullmatch(line[1]):
            is_inside = not is_inside
        elif is_inside:
            yield line
        elif line[1].strip():
            report.warn("the text outside its Markdown fences is not read")
