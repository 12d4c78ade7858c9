"""Removes many watches from a hub's row of viewers for the cost of one shift.

While edits are applied, a removed watch leaves a *gap*: its cell repeats a neighbour, so the row
stays sorted. The gaps are closed together before the kernel returns, so no other code meets one.
"""

import numpy as np

from ..kernels.arrays import Array, Record, resize
from ..kernels.intrinsics import shift
from ..kernels.jit import helper
from .schema import USER, GraphArrays, count_until

LONG_ROW = 16_384
"""A row with more viewers gets gaps. This is more than one call of a kernel can remove."""
BLOCK = 128
"""This many cells are searched for a gap without a branch, which vector instructions do fast."""


@helper
def leave_gap(graph: GraphArrays, row: Record, position: int) -> None:
    """Take out the watch that first stands at a position, with the gaps that repeat it."""
    cells = graph.listed.cells[row.start : row.start + row.size]
    stop = position + 1
    while stop < len(cells) and cells[stop].id == cells[position].id:
        stop += 1
    neighbour = cells[position - 1 if position else stop].id
    for cell in cells[position:stop]:
        cell.id = neighbour


@helper
def close_gaps(graph: GraphArrays, views: Array) -> None:
    """Close the gaps that some edits have left. `views` are all those that they have noted."""
    for i, view in enumerate(views):
        row = graph.rows[view.item, USER]
        if view.weight < 0 and row.size > LONG_ROW and not _has_lost(views[:i], view.item):
            oldest = view.time
            for other in views[i:]:
                if other.item == view.item and other.weight < 0:
                    oldest = min(oldest, other.time)
            # A gap has the time of its neighbour, and each view has moved it by at most one place.
            before = count_until(graph, row, np.nextafter(oldest, -np.inf))
            _close_from(graph, row, max(0, before - len(views) - 1))


@helper
def _has_lost(views: Array, item: int) -> bool:
    """Return whether any of some views is one that an item has lost."""
    i = len(views) - 1
    while i >= 0 and not (views[i].item == item and views[i].weight < 0):
        i -= 1
    return i >= 0


@helper
def _close_from(graph: GraphArrays, row: Record, position: int) -> None:
    """Close the gaps after a position in a row."""
    cells = graph.listed.cells
    end = row.start + row.size
    closed = 0
    start = row.start + position
    while start < end:
        gap = _next_gap(cells, start, end)
        if closed:
            shift(cells, start, gap, -closed)
        start = gap
        while start < end and cells[start].id == cells[gap - 1 - closed].id:
            start += 1
        closed += start - gap
    resize(graph.listed, row, row.size - closed)


@helper
def _next_gap(cells: Array, start: int, end: int) -> int:
    """Return the first cell after `start` that repeats the one before it, or else `end`."""
    at = start + 1
    while at + BLOCK <= end:
        block = cells[at - 1 : at + BLOCK]
        repeats = 0
        for i in range(BLOCK):
            repeats += block[i].id == block[i + 1].id
        if repeats:
            break
        at += BLOCK
    while at < end and cells[at].id != cells[at - 1].id:
        at += 1
    return at
