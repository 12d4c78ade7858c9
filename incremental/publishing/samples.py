"""Kernels that render the graph which Pixie walks on, pruned as in section 3.2 of its paper.

The topic vector of a user or a tag is the distribution of the themes of its latest items. That of
an item is its own theme and, as much again, the themes of the items that it leads to.
"""

from typing import NamedTuple

import numpy as np

from ...store.graph.schema import COVIEWS, ITEM, RELATIONS, USER, GraphArrays, edge_at, other_end
from ...store.kernels.accumulator import Accumulator, add, empty_into, merge, node_of, pack, select
from ...store.kernels.arrays import Array
from ...store.kernels.jit import helper, kernel
from ...store.records.formats import DEAD_END
from ..adsorption.walk import Walk, list_steps
from .buffer import Buffer, put

ITEMS_READ = 32
"""For the topic vector of a user or a tag."""
MAX_TWINS = 8
"""How many duplicates lend their edges to the item that stands for them."""
PROFILE = np.dtype([("theme", "i4"), ("stand_in", "i4"), ("next_twin", "i4")])
"""A node that names an item's topic, the item that stands for it, and the next one of those with
the same text. Each is 0 for none."""


class Pruning(NamedTuple):
    is_on: bool
    max_entropy: float
    delta: float
    profiles: Array
    themes: Array
    """Scratch space."""


class Sampling(NamedTuple):
    walk: Walk
    accumulator: Accumulator
    pruning: Pruning
    size: int


@kernel
def sample_nodes(graph: GraphArrays, sampling: Sampling, nodes: Array, buffer: Buffer) -> int:
    """Write each node's neighbours for Pixie, and return the largest degree.

    Users and tags lead to items only.
    """
    walk, _, pruning, size = sampling
    max_degree = 0
    for i, node in enumerate(nodes):
        at, degree, total = buffer.ends[i], 0, 0.0
        if pruning.is_on and pruning.profiles[node].stand_in:
            at = put(buffer, at, graph.nodes[pruning.profiles[node].stand_in].fingerprint, 1.0)
        else:
            start, stop, degree = _list_steps(graph, walk, node)
            total = _total(walk.steps[start:stop])
            if pruning.is_on:
                start, stop = 0, _prune(graph, sampling, node)
            elif walk.remote.slots[node] and not start:
                stop = merge(sampling.accumulator, walk.steps[:stop])
            at = _put_sample(graph, buffer, at, walk.steps[start:stop], size)
        buffer.ends[i + 1] = put(buffer, at, degree << 2 | DEAD_END, 1 + min(total, 1.0))
        max_degree = max(max_degree, degree if graph.nodes[node].kind == ITEM else 0)
    return max_degree


@helper
def _list_steps(graph: GraphArrays, walk: Walk, node: int) -> tuple[int, int, int]:
    """Where a node's steps start and stop in `walk.steps`, and its degree."""
    list_steps(graph, walk, node)
    if graph.nodes[node].kind != ITEM:
        return walk.stops[USER], walk.stops[ITEM], int(np.int64(graph.rows[node, ITEM].size))
    degree = 0
    for relation in range(RELATIONS):
        degree += graph.rows[node, relation].size if walk.legs[relation].flow else 0
    if walk.remote.slots[node]:  # the other shards have about as many edges each
        degree = max(degree * walk.remote.rows.shape[1], min(walk.stops[COVIEWS], degree + 1))
    return 0, walk.stops[COVIEWS], degree


@helper
def _total(steps: Array) -> float:
    total = 0.0
    for step in steps:
        total += step.score
    return total


@helper
def _put_sample(graph: GraphArrays, buffer: Buffer, at: int, steps: Array, size: int) -> int:
    """All the steps, or those hit by `size` evenly spaced points on their distribution."""
    passed, written, total = 0.0, 0.0, _total(steps)
    for step in steps:
        passed += step.score
        bound = passed / total if len(steps) <= size else np.round(passed / total * size) / size
        if bound > written:
            at = put(buffer, at, graph.nodes[step.id].fingerprint, bound)
            written = bound
    return at


@helper
def _prune(graph: GraphArrays, sampling: Sampling, node: int) -> int:
    """List the steps of a node and of its duplicates: to stand-ins, and to no diverse user or tag.

    Return their number.
    """
    walk, accumulator, pruning, _ = sampling
    count, twin, profiles = 0, int(node), pruning.profiles
    for _ in range(MAX_TWINS + 1):
        if twin and not _is_diverse(graph, pruning, twin):
            start, stop, degree = _list_steps(graph, walk, twin)
            for step in walk.steps[start:stop]:
                other = profiles[step.id].stand_in or step.id
                if other != node and not _is_diverse(graph, pruning, other):
                    count = add(accumulator, count, other, step.score * degree)
        twin = int(profiles[twin].next_twin)
    empty_into(accumulator, count, walk.steps)
    if graph.nodes[node].kind == ITEM and pruning.delta < 1:
        count = _keep_closest(graph, sampling, node, count)
    return count


@helper
def _keep_closest(graph: GraphArrays, sampling: Sampling, item: int, degree: int) -> int:
    """Cut `walk.steps` to degree ** delta, by the cosine of topic vectors, and then by weight."""
    walk, accumulator, pruning, _ = sampling
    steps, profiles = walk.steps[:degree], pruning.profiles
    total, themes = _total(steps), add(accumulator, 0, profiles[item].theme, 1.0)
    for step in steps:
        if graph.nodes[step.id].kind == ITEM:
            themes = add(accumulator, themes, profiles[step.id].theme, step.score / total)
    accumulator.sums[0] = 0  # no theme is like no other
    for i, step in enumerate(steps):
        closeness = _closeness(graph, accumulator, pruning, step.id)
        accumulator.best[i] = pack(i, closeness + 1e-3 * step.score / total)
    for theme in accumulator.met[:themes]:
        accumulator.sums[theme] = 0
    kept = select(accumulator.best, degree, int(np.ceil(degree**pruning.delta)))
    for packed in accumulator.best[kept:degree]:
        steps[node_of(packed)].score = 0
    count = 0
    for step in steps:
        steps[count] = step
        count += steps[count].score > 0
    return count


@helper
def _closeness(graph: GraphArrays, accumulator: Accumulator, pruning: Pruning, node: int) -> float:
    """The product of the vector in the tally with a node's, scaled to length 1."""
    if graph.nodes[node].kind == ITEM:
        return float(accumulator.sums[pruning.profiles[node].theme])
    themes, product, square = pruning.themes[: _read_themes(graph, pruning, node)], 0.0, 0.0
    for theme in themes:
        product, square = product + accumulator.sums[theme], square + _occurrences(themes, theme)
    return product / np.sqrt(square) if square else 0.0


@helper
def _is_diverse(graph: GraphArrays, pruning: Pruning, node: int) -> bool:
    if graph.nodes[node].kind == ITEM or pruning.max_entropy == np.inf:
        return False
    themes, entropy = pruning.themes[: _read_themes(graph, pruning, node)], 0.0
    for theme in themes:
        entropy -= np.log2(_occurrences(themes, theme) / len(themes)) / len(themes)
    return bool(entropy > pruning.max_entropy)


@helper
def _read_themes(graph: GraphArrays, pruning: Pruning, node: int) -> int:
    """Put in `pruning.themes` those of a node's latest items that have one, and count them."""
    row, count = graph.rows[node, ITEM], 0
    for position in range(max(0, row.size - ITEMS_READ), row.size):
        pruning.themes[count] = pruning.profiles[
            other_end(edge_at(graph, row, position), node)
        ].theme
        count += pruning.themes[count] != 0
    return count


@helper
def _occurrences(themes: Array, theme: int) -> int:
    count = 0
    for other in themes:
        count += other == theme
    return count
