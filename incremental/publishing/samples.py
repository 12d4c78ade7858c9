"""Kernels that render the graph which Pixie walks on, pruned as in section 3.2 of its paper.

Pruning gives each item at most one topic. The topic vector of a user or a tag is the distribution
of the topics of its latest items. That of an item is its own topic and, as much again, the topics
of the items that it leads to.
"""

from typing import NamedTuple

import numpy as np

from ...store.graph.access import (
    GraphArrays,
    degree_of,
    edge_at,
    fingerprint_of,
    kind_of,
    other_end,
    row_of,
)
from ...store.graph.schema import COVIEWS, ITEM, RELATIONS, USER
from ...store.kernels.accumulator import Accumulator, add, empty_into, merge, node_of, pack, select
from ...store.kernels.arrays import Array
from ...store.kernels.jit import helper, kernel
from ...store.records.formats import DEAD_END
from ..adsorption.walk import Walk, list_steps
from .buffer import Buffer, put

ITEMS_READ = 32
"""The topic vector of a user or a tag is made from this many of its latest items."""
MAX_DUPLICATES = 8
"""This many duplicates lend their edges to the item that represents them."""
PRUNED_ITEM = np.dtype([("topic", "i4"), ("representative", "i4"), ("next_duplicate", "i4")])
"""What pruning knows of an item: a node that names its topic, the item that represents it if it is
a duplicate, and the next item with the same text. Each is 0 for none."""


class Pruning(NamedTuple):
    """How the graph is pruned."""

    is_on: bool
    max_entropy: float
    """A user or a tag whose topic vector has more entropy, in bits, is dropped."""
    delta: float
    """An item keeps its degree to this power of its edges."""
    items: Array
    """A `PRUNED_ITEM` for each node."""
    topics: Array
    """Scratch space for `ITEMS_READ` topics."""


class Sampling(NamedTuple):
    """What `sample_nodes` needs beside the graph."""

    walk: Walk
    accumulator: Accumulator
    pruning: Pruning
    size: int
    """The most neighbours that a sample holds."""


@kernel
def sample_nodes(graph: GraphArrays, sampling: Sampling, nodes: Array, buffer: Buffer) -> int:
    """Write each node's `SAMPLE` record, and return the largest degree of an item among them.

    Args:
        graph: The graph.
        sampling: How to sample and prune.
        nodes: Present nodes of any kind. The samples of users and tags lead to items only.
        buffer: Takes a value for each node.
    """
    walk, accumulator, pruning, size = sampling
    max_degree = 0
    for i, node in enumerate(nodes):
        at = buffer.ends[i]
        degree = 0
        continuation = 0.0
        if pruning.is_on and pruning.items[node].representative:
            at = put(buffer, at, fingerprint_of(graph, pruning.items[node].representative), 1.0)
        else:
            start, stop, degree = _list_steps(graph, walk, node)
            continuation = _total(walk.steps[start:stop])
            if pruning.is_on:
                start = 0
                stop = _prune(graph, sampling, node)
            elif walk.remote.slots[node] and not start:
                stop = merge(accumulator, walk.steps[:stop])
            at = _put_sample(graph, buffer, at, walk.steps[start:stop], size)
        buffer.ends[i + 1] = put(buffer, at, degree << 2 | DEAD_END, 1 + min(continuation, 1.0))
        if kind_of(graph, node) == ITEM:
            max_degree = max(max_degree, degree)
    return max_degree


@helper
def _list_steps(graph: GraphArrays, walk: Walk, node: int) -> tuple[int, int, int]:
    """List a node's steps, and return where they start and stop in `walk.steps`, and its degree."""
    list_steps(graph, walk, node)
    if kind_of(graph, node) != ITEM:
        return walk.stops[USER], walk.stops[ITEM], int(np.int64(degree_of(graph, node, ITEM)))
    degree = 0
    for relation in range(RELATIONS):
        degree += degree_of(graph, node, relation) if walk.relations[relation].flow else 0
    if walk.remote.slots[node]:  # The other shards have about as many edges each.
        shards = walk.remote.rows.shape[1]
        degree = max(degree * shards, min(walk.stops[COVIEWS], degree + 1))
    return 0, walk.stops[COVIEWS], degree


@helper
def _total(steps: Array) -> float:
    total = 0.0
    for step in steps:
        total += step.score
    return total


@helper
def _put_sample(graph: GraphArrays, buffer: Buffer, at: int, steps: Array, size: int) -> int:
    """Write steps with their cumulative probabilities, and return the next position.

    Of more than `size` steps, those are written that `size` evenly spaced points hit.
    """
    total = _total(steps)
    passed = 0.0
    last_bound = 0.0
    for step in steps:
        passed += step.score
        bound = passed / total if len(steps) <= size else np.round(passed / total * size) / size
        if bound > last_bound:
            at = put(buffer, at, fingerprint_of(graph, step.id), bound)
            last_bound = bound
    return at


@helper
def _prune(graph: GraphArrays, sampling: Sampling, node: int) -> int:
    """Put in `walk.steps` the steps of a node and of its duplicates, and return their number.

    A step to a duplicate goes to its representative, and none goes to a diverse user or tag.
    """
    walk, accumulator, pruning, _ = sampling
    count = 0
    source = int(node)
    for _ in range(MAX_DUPLICATES + 1):
        if source and not _is_diverse(graph, pruning, source):
            start, stop, degree = _list_steps(graph, walk, source)
            for step in walk.steps[start:stop]:
                target = pruning.items[step.id].representative or step.id
                if target != node and not _is_diverse(graph, pruning, target):
                    count = add(accumulator, count, target, step.score * degree)
        source = int(pruning.items[source].next_duplicate)
    empty_into(accumulator, count, walk.steps)
    if kind_of(graph, node) == ITEM and pruning.delta < 1:
        count = _keep_closest(graph, sampling, node, count)
    return count


@helper
def _keep_closest(graph: GraphArrays, sampling: Sampling, item: int, degree: int) -> int:
    """Cut an item's `walk.steps` to `degree ** delta`, and return how many are left.

    They are chosen by the cosine of the topic vectors, and then by weight.
    """
    walk, accumulator, pruning, _ = sampling
    steps = walk.steps[:degree]
    total = _total(steps)
    topic_count = add(accumulator, 0, pruning.items[item].topic, 1.0)
    for step in steps:
        if kind_of(graph, step.id) == ITEM:
            topic = pruning.items[step.id].topic
            topic_count = add(accumulator, topic_count, topic, step.score / total)
    accumulator.sums[0] = 0  # Two items without a topic have nothing in common.
    for i, step in enumerate(steps):
        closeness = _closeness(graph, accumulator, pruning, step.id)
        accumulator.best[i] = pack(i, closeness + 1e-3 * step.score / total)
    for met_topic in accumulator.met[:topic_count]:
        accumulator.sums[met_topic] = 0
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
    """Return the dot product of the accumulator's topic vector with a node's, of length 1."""
    if kind_of(graph, node) == ITEM:
        return float(accumulator.sums[pruning.items[node].topic])
    topics = pruning.topics[: _read_topics(graph, pruning, node)]
    product = 0.0
    squared_length = 0.0
    for topic in topics:
        product += accumulator.sums[topic]
        squared_length += _occurrences(topics, topic)
    return product / np.sqrt(squared_length) if squared_length else 0.0


@helper
def _is_diverse(graph: GraphArrays, pruning: Pruning, node: int) -> bool:
    """Return whether a node is a user or a tag whose topic vector has too much entropy."""
    if kind_of(graph, node) == ITEM or pruning.max_entropy == np.inf:
        return False
    topics = pruning.topics[: _read_topics(graph, pruning, node)]
    entropy = 0.0
    for topic in topics:
        entropy -= np.log2(_occurrences(topics, topic) / len(topics)) / len(topics)
    return bool(entropy > pruning.max_entropy)


@helper
def _read_topics(graph: GraphArrays, pruning: Pruning, node: int) -> int:
    """Put the topics of a node's latest items in `pruning.topics`, and return their number."""
    row = row_of(graph, node, ITEM)
    count = 0
    for position in range(max(0, row.size - ITEMS_READ), row.size):
        item = other_end(edge_at(graph, row, position), node)
        pruning.topics[count] = pruning.items[item].topic
        count += pruning.topics[count] != 0
    return count


@helper
def _occurrences(topics: Array, topic: int) -> int:
    count = 0
    for other in topics:
        count += other == topic
    return count
