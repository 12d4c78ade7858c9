"""Each node's label distribution, and the averaging step of Adsorption that recomputes it."""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.access import (
    GraphArrays,
    degree_of,
    edge_at,
    is_present,
    kind_of,
    row_of,
    viewers_of,
)
from ...store.graph.row_widths import item_width
from ...store.graph.schema import COVIEWS, ITEM, RELATIONS, TAG, USER
from ...store.kernels.accumulator import Accumulator, add, node_of, pack, score_of, select
from ...store.kernels.arrays import SCORED_CELL, Array, NodeSet, Pool, grown, resize, scaled_width
from ...store.kernels.intrinsics import prefetch
from ...store.kernels.jit import helper, inlined
from .walk import RELATION, Walk, edges_read, list_steps
from .watches import newest_watch

CELLS_PER_LINE = 8
"""This many labels fit in one line of the processor's cache."""
STEPS_AHEAD = 4
"""A neighbour's labels are prefetched this many steps before they are read."""
FULL_USER_EDGES = 16
"""A user without friends starts with half of theirs, and keeps all once they have this many."""
STATE = np.dtype(
    [
        ("start", "u4"),  # with `size`, the node's slice of the pool
        ("size", "i4"),
        ("newest", "f8"),  # the time that its watches decayed against
        ("oldest", "f8"),  # the time of the oldest watch that it may have read
        ("mass", "f4"),  # the sum of its labels, before they were truncated
        ("deferred_change", "f4"),  # the change that has not yet reached its older neighbours
    ],
    align=True,
)
"""This is what is known of one node, as of its last computation."""
HEADER = np.dtype(
    [
        ("width", "i8"),  # the most labels that a node keeps
        ("viewer_width", "i8"),  # the most that a user without friends keeps
        ("recomputations", "i8"),
        # The rest says how far `update.propagate_deferred` has come.
        ("source", "i8"),  # the node whose change is being propagated, or 0
        ("relation", "i8"),  # the row of that node which is being read, from newest to oldest
        ("position", "i8"),  # the edges from this position on are done
        ("change", "f8"),  # the size of the change, in the L1 norm
    ]
)


class Labels(NamedTuple):
    """The top labels of each node, in no order. A label takes 8 bytes, and a node 74 more."""

    header: Array
    """One `HEADER` record."""
    states: Array
    """A `STATE` record for each node."""
    relations: Array
    """A `RELATION` record by node and relation, as of the node's last computation."""
    pool: Pool
    """The labels themselves, each an item and its probability."""
    recomputed: NodeSet
    """The nodes that have been recomputed since this set was last emptied."""
    deferred: NodeSet
    """The nodes whose `deferred_change` waits to be propagated."""

    @property
    def SAVED_AS(self) -> tuple[tuple[str, str], ...]:
        """The fields that a checkpoint stores under other names."""
        return (("relations", "legs"), ("deferred", "debtors"))

    @classmethod
    def of(cls, width: int, viewer_width: int) -> Self:
        """Return the labels of a graph with no nodes.

        Args:
            width: The most labels that a node keeps.
            viewer_width: The most that a user without friends keeps, or 0 for `width`.
        """
        header = np.zeros(1, HEADER)
        header["width"] = width
        header["viewer_width"] = min(width, viewer_width or width)
        return cls(
            header=header,
            states=np.zeros(0, STATE),
            relations=np.zeros((0, RELATIONS), RELATION),
            pool=Pool.of(SCORED_CELL),
            recomputed=NodeSet.empty(),
            deferred=NodeSet.empty(),
        )

    def with_room(self, nodes: int) -> Self:
        """Return these labels, able to hold any node below `nodes`."""
        return self._replace(
            states=grown(self.states, nodes),
            relations=grown(self.relations, nodes),
            recomputed=self.recomputed.with_room(nodes),
            deferred=self.deferred.with_room(nodes),
        )


@helper
def gather(
    graph: GraphArrays, walk: Walk, labels: Labels, accumulator: Accumulator, node: int
) -> int:
    """Sum a node's untruncated labels: the average of its neighbours', plus its own injection.

    Args:
        graph: The graph.
        walk: The walk. It is left holding the node's steps.
        labels: The stored labels, which are only read.
        accumulator: An empty accumulator that receives the sums, and that the caller must empty.
        node: The node whose labels are wanted.

    Returns:
        The number of items in the accumulator.
    """
    list_steps(graph, walk, node)
    count = 0
    cells = labels.pool.cells
    steps = walk.steps[: walk.stops[TAG]]
    for step in steps:
        prefetch(labels.states, step.id)
    for step in steps[:STEPS_AHEAD]:
        _prefetch_labels(labels, step.id)
    for i, step in enumerate(steps):
        if i + STEPS_AHEAD < len(steps):
            _prefetch_labels(labels, steps[i + STEPS_AHEAD].id)
        if i + 1 < len(steps):
            following = labels.states[steps[i + 1].id]
            for cell in cells[following.start : following.start + following.size]:
                prefetch(accumulator.sums, cell.id)
        state = labels.states[step.id]
        probability = np.float64(step.score)
        for cell in cells[state.start : state.start + state.size]:
            count = add(accumulator, count, cell.id, probability * cell.score)
    for i in range(walk.stops[TAG], walk.stops[COVIEWS]):  # these steps end the walk
        count = add(accumulator, count, walk.steps[i].id, walk.steps[i].score)
    if kind_of(graph, node) == ITEM:
        count = add(accumulator, count, node, walk.parameters[0].injection)
    return count


@inlined
def _prefetch_labels(labels: Labels, node: int) -> None:
    state = labels.states[node]
    for i in range(0, state.size + CELLS_PER_LINE - 1, CELLS_PER_LINE):
        prefetch(labels.pool.cells, state.start + i)


@helper
def recompute(
    graph: GraphArrays, walk: Walk, labels: Labels, accumulator: Accumulator, node: int
) -> float:
    """Replace a node's labels with the greatest of those that `gather` finds.

    Args:
        graph: The graph.
        walk: The walk. It is left holding the node's steps.
        labels: The stored labels. Their pool must have room for twice their width.
        accumulator: Scratch space, which is empty before and after.
        node: The node to recompute.

    Returns:
        How much the labels have changed, in the L1 norm.
    """
    count = gather(graph, walk, labels, accumulator, node)
    mass = 0.0
    for i, item in enumerate(accumulator.met[:count]):
        accumulator.best[i] = pack(item, accumulator.sums[item])
        mass += accumulator.sums[item]
        accumulator.sums[item] = 0
    count = select_present(graph, accumulator.best, count, width_of(graph, labels, node))

    note_steps(graph, walk, labels, node)
    labels.states[node].mass = mass
    return store_best(labels, accumulator, node, count)


@inlined
def note_steps(graph: GraphArrays, walk: Walk, labels: Labels, node: int) -> None:
    """Keep what drift is measured against, for the node whose steps `walk` holds."""
    state = labels.states[node]
    viewers = row_of(graph, node, USER)
    unread = viewers.size - edges_read(graph, walk, node, USER)
    state.oldest = edge_at(graph, viewers, unread).time if unread > 0 else -np.inf
    state.newest = newest_watch(graph, node)
    for relation in range(RELATIONS):
        labels.relations[node, relation] = walk.relations[relation]


@helper
def width_of(graph: GraphArrays, labels: Labels, node: int) -> int:
    """Return how many labels a node keeps.

    One with few edges keeps fewer, since its weaker labels rest on hardly any evidence.
    """
    least, most = _width_range(graph, labels, node)
    items_and_tags = degree_of(graph, node, ITEM) + degree_of(graph, node, TAG)
    if kind_of(graph, node) != ITEM:
        return scaled_width(items_and_tags / FULL_USER_EDGES, least, most)
    if items_and_tags:  # The labels of those rest on many more viewers than the item's own.
        return most
    viewers = row_of(graph, node, USER)
    views = 0
    if viewers.size:
        views = degree_of(graph, edge_at(graph, viewers, viewers.size - 1).a, ITEM)
    return item_width(viewers_of(graph, node), views, least, most)


@inlined
def is_untruncated(graph: GraphArrays, labels: Labels, node: int) -> bool:
    """Return whether a node has too few labels to have lost any, however few its edges were."""
    least, _ = _width_range(graph, labels, node)
    return bool(labels.states[node].size < least)


@helper
def _width_range(graph: GraphArrays, labels: Labels, node: int) -> tuple[int, int]:
    """Return how many labels a node keeps with no edges, and with many.

    Lists are made from the labels of items, tags and friends, so other users keep fewer.
    If `viewer_width` is the full width, every node keeps that.
    """
    width = labels.header[0].width
    viewer_width = labels.header[0].viewer_width
    kind = kind_of(graph, node)
    if kind == ITEM:
        return max(viewer_width, width // 4), width
    if kind == TAG or degree_of(graph, node, USER) or viewer_width == width:
        return width, width
    return (viewer_width + 1) // 2, viewer_width


@helper
def select_present(graph: GraphArrays, best: Array, count: int, k: int) -> int:
    """Move the `k` best items that are present to the front of `best`, in no order.

    Nearly all items are present, and each check misses the cache, so at first only the `k` best
    are checked.

    Args:
        graph: The graph.
        best: Items with their scores, as `accumulator.pack` gives them.
        count: The number of entries in `best`.
        k: The most items to select.

    Returns:
        The number of items selected.
    """
    selected = select(best, count, k)
    present = 0
    for packed in best[:selected]:
        present += is_present(graph, node_of(packed))
    if present == selected:
        return selected
    present = 0
    for packed in best[:count]:
        best[present] = packed
        present += is_present(graph, node_of(packed))
    return select(best, present, k)


@helper
def store_best(labels: Labels, accumulator: Accumulator, node: int, count: int) -> float:
    """Make the first `count` of `accumulator.best` a node's labels, and return the L1 change."""
    state = labels.states[node]
    cells = labels.pool.cells
    change = 0.0
    for i in range(count):
        accumulator.sums[node_of(accumulator.best[i])] = score_of(accumulator.best[i])
    for cell in cells[state.start : state.start + state.size]:
        change += abs(accumulator.sums[cell.id] - cell.score)
        accumulator.sums[cell.id] = 0
    resize(labels.pool, state, count)
    for i in range(count):
        cell = cells[state.start + i]
        cell.id = node_of(accumulator.best[i])
        cell.score = score_of(accumulator.best[i])
        change += accumulator.sums[cell.id]  # which is 0 by now, unless the label is new
        accumulator.sums[cell.id] = 0
    return change
