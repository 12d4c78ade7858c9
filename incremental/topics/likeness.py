"""Which of an item's co-views say that another item is like it.

With the learned ranker, those are its best wide co-views among the ones that several viewers vouch
for. Without it there are no wide co-views, and the graph's own co-views stand in. Those say what is
watched next, so they lean to hits and to whatever was on at the time.
"""

from typing import NamedTuple

import numpy as np

from ...store.graph.access import GraphArrays, is_present, viewers_of
from ...store.kernels.accumulator import (
    Accumulator,
    merge,
    node_of,
    pack,
    score_of,
    select,
    sort_descending,
)
from ...store.kernels.arrays import Array
from ...store.kernels.jit import helper, inlined
from ...store.records.learned import COUNTS, SHARES
from ..adsorption.remote import is_replica
from ..adsorption.walk import Walk, list_coviews
from ..wide_coviews.counting import DISCOUNT, PRIOR
from ..wide_coviews.rows import CoviewRows

MIN_COUNT = 1.5
"""A wide co-view counts only from this count on, which one viewer alone cannot give it."""
WIDE_POWER = 4
"""A wide co-view weighs this power of its similarity. An item's best few differ from the rest by
little in similarity, and by much in how alike they are."""
CLOSE_SHARE = 4
"""One in this many of an item's places for wide co-views is for its *close* ones, the best."""
WEAKEST_COVIEW = 0.1
"""A co-view counts only if it has this share of the strength of the item's strongest."""
SHRINKAGE = 20
"""This is added to an item's viewers, so that one co-view with a rare item is not strong."""


class CoviewSource(NamedTuple):
    """Where the co-views of items are read from."""

    walk: Walk
    """Working space for listing the graph's co-views, which also holds what other shards sent."""
    wide: CoviewRows
    is_wide: bool
    """Whether the wide co-views are read. If not, `wide` is empty."""


@helper
def find_alike(
    graph: GraphArrays, source: CoviewSource, accumulator: Accumulator, item: int, width: int
) -> int:
    """Put the items most like one in `accumulator.best`, and return their number, up to `width`.

    The best has the score 1, and wide ones come best first. A replica has those that its owner has
    found and sent.
    """
    walk = source.walk
    if is_replica(graph, walk.remote, item):
        sent = walk.steps[: list_coviews(graph, walk, item)]
        for i, cell in enumerate(sent):
            accumulator.best[i] = pack(cell.id, cell.score)
        return len(sent)
    if source.is_wide:
        count = _best_wide_coviews(graph, source.wide, accumulator, item, width)
        return _relative_to_strongest(accumulator.best[:count], WIDE_POWER)
    steps = walk.steps[: list_coviews(graph, walk, item)]
    steps = steps[: merge(accumulator, steps) if walk.remote.slots[item] else len(steps)]
    count = _best_coviews(graph, accumulator, steps, width)
    return _relative_to_strongest(accumulator.best[:count], 1)


@inlined
def close_places(source: CoviewSource, width: int) -> int:
    """Return how many of the first items that `find_alike` gives are close ones."""
    return -(-width // CLOSE_SHARE) if source.is_wide else width


@helper
def _best_wide_coviews(
    graph: GraphArrays, wide: CoviewRows, accumulator: Accumulator, item: int, width: int
) -> int:
    """Put an item's most similar wide co-views of `MIN_COUNT` or more in `accumulator.best`.

    A row holds no counts, so each is worked back from its similarity. The similarity is then taken
    with a whole viewer off the count.
    """
    row = wide.states[item]
    viewers = viewers_of(graph, item)
    count = 0
    for cell in wide.pool.cells[row.start : row.start + row.size]:
        scale = np.sqrt((viewers + PRIOR) * (COUNTS[cell.viewers] + PRIOR))
        shared = SHARES[cell.similarity] * scale + DISCOUNT
        if shared >= MIN_COUNT and is_present(graph, cell.id):
            accumulator.best[count] = pack(cell.id, (shared - 1) / scale)
            count += 1
            if count == width:
                break
    sort_descending(accumulator.best, count)
    return count


@helper
def _best_coviews(graph: GraphArrays, accumulator: Accumulator, coviews: Array, width: int) -> int:
    """Put the `width` strongest of some co-views in `accumulator.best`, and return their number.

    They are compared by cosine, under which an item gains nothing from being popular.
    """
    for i, cell in enumerate(coviews):
        viewers = viewers_of(graph, cell.id)
        accumulator.best[i] = pack(cell.id, cell.score / np.sqrt(viewers + SHRINKAGE))
    return select(accumulator.best, len(coviews), width)


@helper
def _relative_to_strongest(packed: Array, power: int) -> int:
    """Drop the weak ones of some packed co-views, rescale the rest, and return their number."""
    strongest = 1e-30
    for each in packed:
        strongest = max(strongest, score_of(each))
    count = 0
    for each in packed:
        if score_of(each) >= WEAKEST_COVIEW * strongest:
            packed[count] = pack(node_of(each), (score_of(each) / strongest) ** power)
            count += 1
    return count
