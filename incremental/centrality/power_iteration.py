"""Power iteration over the live graph, in slices of any size, from the previous scores.

One *pass* reads the edge table and then the nodes, and advances three vectors: `PAGERANK`, `HITS`,
and `BACKGROUND`, which is the walk from the even part of HeterRank's preference vector. Under HITS,
a user's score is their hub score and an item's is its authority.

A *refresh* makes passes until the scores have converged, and its first pass only measures degrees.
The graph may change between slices. PageRank is kept at about 1 for each node and scaled when it
is read, so a new node disturbs only its neighbourhood. A node takes 68 bytes.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.access import (
    GraphArrays,
    degree_of,
    edge_by_id,
    highest_edge_id,
    is_present,
    kind_of,
    prefetch_node,
    prefetch_row,
)
from ...store.graph.edge_kinds import DISLIKE, LIKE, SHORT_VIEW, WATCH
from ...store.graph.lookup import LOOKAHEAD, has_edge
from ...store.graph.schema import ITEM, TAG, UNWALKED, USER
from ...store.kernels.accumulator import pack, select, sort_descending
from ...store.kernels.arrays import Array, Record, grown
from ...store.kernels.intrinsics import prefetch
from ...store.kernels.jit import helper, inlined, kernel, offline_kernel
from ...store.kernels.memory import give_up
from ...store.records.formats import TOP_RANKS, HeterRankParameters
from ...store.settings import Settings

VECTORS = 3
PAGERANK, HITS, BACKGROUND = range(VECTORS)
KINDS = 3
"""Nodes are users, items or tags, and a node's edges to each of those kinds are one relation."""
PREFERENCE = KINDS
"""This row of `PowerIteration.shares` holds HeterRank's preference for each kind of node."""
TOLERANCE = 1e-6
"""A refresh ends when a pass has moved no vector by more than this share of it, in the L1 norm."""
MAX_PASSES = 200
"""A refresh ends after this many passes, even if it has not converged."""
HITS_SEED = 1e-3
"""Each refresh spreads this much evenly, so that a component whose scores died out can recover."""
NODE_COST = 4
"""Scoring a node costs as much as reading this many edges."""

HEADER = np.dtype(
    [
        ("edge", "i8"),  # the next edge that this pass reads
        ("node", "i8"),  # the next node that it scores, once it has read all edges
        ("passes", "i8"),  # the passes that this refresh has made
        ("finished", "i8"),  # the passes of all refreshes that have given new scores
        ("running", "?"),  # whether a refresh is under way
        ("pagerank_total", "f8"),  # the sum of all PageRank after the last pass
    ],
    align=True,
)
PASS_TOTALS = np.dtype(
    [
        ("inflow", "f8"),  # for HITS, the sum of the inflows, which normalises them
        ("score", "f8"),  # the sum of the new scores
        ("change", "f8"),  # the L1 distance between the new scores and the old
        ("candidates", "i8"),  # the number of entries in `PowerIteration.candidates`
        ("threshold", "i8"),  # the packed score that a further candidate must exceed
    ]
)
"""This is what the current pass has summed so far, for one vector and one kind of node."""


class PowerIteration(NamedTuple):
    """The three vectors, the parameters of their walks, and the progress of the current pass."""

    header: Array
    """One `HEADER` record."""
    restarts: Array
    """By vector, the probability that its walk restarts."""
    shares: Array
    """HeterRank's shares by kind of node and relation, followed by the row `PREFERENCE`."""
    totals: Array
    """A `PASS_TOTALS` record by vector and kind."""
    candidates: Array
    """By vector and kind, the best nodes of this pass so far, packed with their scores."""
    best: Array
    """By vector and kind, the best nodes of the last pass, packed likewise and sorted."""
    scores: Array
    """By node and vector, the latest score."""
    inflows: Array
    """By node and vector, what has come in along the edges that this pass has read."""
    degrees: Array
    """By node and relation, the weight of the edges that this pass has read."""
    outflows: Array
    """By node, what it sends along each unit of weight.

    The columns are `PAGERANK`, `HITS`, and `BACKGROUND` plus the kind of node that receives it.
    """

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """Return an iteration with no nodes, and the restarts and shares that `settings` gives."""
        heterrank = HeterRankParameters.of(settings)
        return cls(
            header=np.zeros(1, HEADER),
            restarts=np.array([settings.pagerank_restart, 0, heterrank.restart]),
            shares=np.array([*heterrank.relations, heterrank.preference]),
            totals=np.zeros((VECTORS, KINDS), PASS_TOTALS),
            candidates=np.zeros((VECTORS, KINDS, 2 * TOP_RANKS), np.int64),
            best=np.zeros((VECTORS, KINDS, TOP_RANKS), np.int64),
            scores=np.zeros((0, VECTORS), np.float32),
            inflows=np.zeros((0, VECTORS)),
            degrees=np.zeros((0, KINDS), np.float32),
            outflows=np.zeros((0, BACKGROUND + KINDS), np.float32),
        )

    def with_room(self, nodes: int) -> Self:
        """Return this iteration, able to score any node below `nodes`."""
        return self._replace(
            scores=grown(self.scores, nodes),
            inflows=grown(self.inflows, nodes),
            degrees=grown(self.degrees, nodes),
            outflows=grown(self.outflows, nodes),
        )

    def shrink(self) -> None:
        """Free what only a refresh needs. Call it between two, as a first pass uses only scores."""
        for array in (self.inflows, self.degrees, self.outflows):
            give_up(array)


@inlined
def plain_weight(graph: GraphArrays, edge: Record) -> float:
    """Return an edge's weight for link analysis, which has no decay.

    A tagging joins its user and its item. Short views, likes, dislikes, the watch of a disliked
    item, and edges with an absent end weigh 0.
    """
    if not (edge.weight and is_present(graph, edge.a) and is_present(graph, edge.b)):
        return 0.0
    if edge.kind == WATCH and degree_of(graph, edge.a, UNWALKED):
        return 0.0 if has_edge(graph, edge.a, edge.b, DISLIKE) else float(edge.weight)
    return 0.0 if edge.kind in (SHORT_VIEW, LIKE, DISLIKE) else float(edge.weight)


@offline_kernel
def weigh_edges(graph: GraphArrays, weights: Array) -> None:
    """Fill `weights`, which is indexed by edge id, with each edge's `plain_weight`."""
    for edge_id in range(len(weights)):
        weights[edge_id] = plain_weight(graph, edge_by_id(graph, edge_id))


@kernel
def advance(
    graph: GraphArrays, iteration: PowerIteration, present: Array, nodes: int, budget: int
) -> None:
    """Continue the refresh that is under way, until it ends or the budget is spent.

    Args:
        graph: The graph.
        iteration: The iteration, with room for `nodes`.
        present: The number of present nodes of each kind.
        nodes: A number above every node in use.
        budget: The work allowed, roughly, in edges read.
    """
    header = iteration.header[0]
    while header.running and budget > 0:
        if not header.node and header.edge <= highest_edge_id(graph):
            stop = min(header.edge + budget, highest_edge_id(graph) + 1)
            _read_edges(graph, iteration, header.edge, stop)
            budget -= stop - header.edge
            header.edge = stop
        elif header.node < nodes:
            stop = min(header.node + budget // NODE_COST + 1, nodes)
            for node in range(header.node, stop):
                _score_node(graph, iteration, present, node)
            budget -= (stop - header.node) * NODE_COST
            header.node = stop
        else:
            _end_pass(iteration)
            budget -= TOP_RANKS


@helper
def _read_edges(graph: GraphArrays, iteration: PowerIteration, start: int, stop: int) -> None:
    """Add the edges with ids from `start` up to `stop` to the inflows and degrees of both ends."""
    inflows = iteration.inflows
    outflows = iteration.outflows
    for edge_id in range(start, stop):
        later = edge_by_id(graph, min(edge_id + LOOKAHEAD, stop - 1))
        prefetch_row(graph, later.a, UNWALKED)
        for node in (later.a, later.b):
            prefetch_node(graph, node)
            prefetch(iteration.degrees, node)
            prefetch(inflows, node)
            prefetch(outflows, node)
        edge = edge_by_id(graph, edge_id)
        weight = plain_weight(graph, edge)
        if not weight:
            continue
        for source, target in ((edge.a, edge.b), (edge.b, edge.a)):
            source_kind = kind_of(graph, source)
            target_kind = kind_of(graph, target)
            iteration.degrees[target, source_kind] += weight
            inflows[target, PAGERANK] += weight * outflows[source, PAGERANK]
            inflows[target, BACKGROUND] += weight * outflows[source, BACKGROUND + target_kind]
            if source_kind + target_kind == USER + ITEM:
                inflows[target, HITS] += weight * outflows[source, HITS]
                iteration.totals[HITS, target_kind].inflow += weight * outflows[source, HITS]


@inlined
def _score_node(graph: GraphArrays, iteration: PowerIteration, present: Array, node: int) -> None:
    """Turn a node's inflows into its new scores, and those into its outflows for the next pass."""
    kind = kind_of(graph, node)
    scores = iteration.scores[node]
    for vector in range(VECTORS):
        totals = iteration.totals[vector, kind]
        score = 0.0
        if is_present(graph, node):
            score = _next_score(iteration, vector, node, kind, present[kind])
        totals.score += score
        totals.change += abs(score - scores[vector])
        scores[vector] = score
        iteration.inflows[node, vector] = 0
        if score > 0 and pack(node, score) > totals.threshold:
            _add_candidate(iteration.candidates[vector, kind], totals, pack(node, score))
    _set_outflows(iteration, node, kind)


@inlined
def _next_score(
    iteration: PowerIteration, vector: int, node: int, kind: int, nodes_of_kind: int
) -> float:
    """Return a present node's score in one vector, once the pass has read all edges."""
    old_score = float(iteration.scores[node, vector])
    inflow = float(iteration.inflows[node, vector])
    if not iteration.header[0].passes:
        is_seeded = vector == HITS and kind != TAG
        return old_score + HITS_SEED / nodes_of_kind if is_seeded else old_score
    if vector == HITS:
        return inflow / float(iteration.totals[HITS, kind].inflow) if inflow else 0.0
    # In HeterRank's preference vector each of n nodes has 1, but a query's user and item have n.
    preference_total = nodes_of_kind if kind == TAG else 2 * nodes_of_kind - 1
    preference = iteration.shares[PREFERENCE, kind] / preference_total
    restart = iteration.restarts[vector]
    return float((1 - restart) * inflow + restart * (1.0 if vector == PAGERANK else preference))


@inlined
def _set_outflows(iteration: PowerIteration, node: int, kind: int) -> None:
    """Divide a node's scores among its edges, and clear its degrees for the next pass."""
    degrees = iteration.degrees[node]
    scores = iteration.scores[node]
    outflows = iteration.outflows[node]
    degree = 0.0
    total_share = 0.0
    for relation in range(KINDS):
        degree += degrees[relation]
        total_share += iteration.shares[kind, relation] if degrees[relation] else 0.0
    outflows[PAGERANK] = scores[PAGERANK] / degree if degree else 0.0
    outflows[HITS] = scores[HITS]
    for relation in range(KINDS):
        divisor = total_share * degrees[relation]
        share = iteration.shares[kind, relation]
        outflows[BACKGROUND + relation] = scores[BACKGROUND] * share / divisor if divisor else 0.0
        degrees[relation] = 0


@helper
def _add_candidate(candidates: Array, totals: Record, packed: int) -> None:
    """Append a packed node. A full array keeps its better half, and raises the threshold."""
    candidates[totals.candidates] = packed
    totals.candidates += 1
    if totals.candidates == len(candidates):
        totals.candidates = select(candidates, totals.candidates, TOP_RANKS)
        totals.threshold = candidates[0]
        for kept in candidates[:TOP_RANKS]:
            totals.threshold = min(totals.threshold, kept)


@helper
def _end_pass(iteration: PowerIteration) -> None:
    """Keep a pass's best nodes, and start the next pass unless the refresh has converged."""
    header = iteration.header[0]
    is_moving = False
    for vector in range(VECTORS):
        total_score = 0.0
        total_change = 0.0
        for kind in range(KINDS):
            totals = iteration.totals[vector, kind]
            total_score += totals.score
            total_change += totals.change
            if header.passes:
                candidates = iteration.candidates[vector, kind]
                sort_descending(candidates, totals.candidates)
                for i in range(TOP_RANKS):
                    iteration.best[vector, kind, i] = candidates[i] if i < totals.candidates else 0
            totals.inflow = 0.0
            totals.score = 0.0
            totals.change = 0.0
            totals.candidates = 0
            totals.threshold = 0
        is_moving |= total_change > TOLERANCE * total_score
        if vector == PAGERANK and header.passes:
            header.pagerank_total = total_score
    header.running = (is_moving or not header.passes) and header.passes < MAX_PASSES
    header.finished += header.passes > 0
    header.passes = header.passes + 1 if header.running else 0
    header.edge = 0
    header.node = 0
