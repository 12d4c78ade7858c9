"""Power iteration over the live graph, in slices of any size, from the previous scores.

One *pass* reads the edge table and then the nodes, and advances three vectors: PageRank, HITS, and
the walk from the even part of HeterRank's preference vector. The graph may change between slices.
The first pass of a *refresh* only measures degrees. PageRank is kept at 1 for each node and scaled
when it is read, so a new node disturbs only its neighbourhood. A node takes 68 bytes.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.lookup import LOOKAHEAD, find_edge
from ...store.graph.schema import DISLIKE, ITEM, SHORT_VIEW, TAG, UNWALKED, USER, WATCH, GraphArrays
from ...store.kernels.accumulator import pack, select, sort_descending
from ...store.kernels.arrays import Array, Record, grown
from ...store.kernels.intrinsics import prefetch
from ...store.kernels.jit import helper, inlined, kernel, offline_kernel
from ...store.records.formats import TOP_RANKS, HeterRankParameters
from ...store.settings import Settings

PAGERANK, HITS, BACKGROUND = range(3)
TOLERANCE = 1e-6
"""A refresh ends when no vector has moved by more, in all."""
MAX_PASSES = 200
HITS_SEED = 1e-3
"""Spread evenly at each refresh, so that a component whose scores had died out can win again."""
NODE_COST = 4
"""In edges."""

HEADER = np.dtype(
    [(name, "i8") for name in ("edge", "node", "passes", "finished")]
    + [("running", "?"), ("pagerank_total", "f8")],
    align=True,
)
"""`edge` and `node` are where the pass is. `passes` counts within a refresh, `finished` in all."""
TALLY = np.dtype(
    [("inflow", "f8"), ("total", "f8"), ("moved", "f8"), ("held", "i8"), ("bar", "i8")]
)


class Sweep(NamedTuple):
    header: Array
    restarts: Array
    """By vector."""
    shares: Array
    """HeterRank's, by kind and relation; in a fourth row, its preference for each kind."""
    tallies: Array
    """Of this pass, by vector and kind."""
    candidates: Array
    best: Array
    """By vector and kind, packed scores and nodes: of this pass, and sorted, of the last."""
    scores: Array
    inflows: Array
    """By node and vector."""
    degrees: Array
    """By node and relation."""
    outflows: Array
    """By node, per unit of weight: PageRank, HITS, and the background into each relation."""

    @classmethod
    def of(cls, settings: Settings) -> Self:
        shares = HeterRankParameters.of(settings)
        return cls(
            header=np.zeros(1, HEADER),
            restarts=np.array([settings.pagerank_restart, 0, shares.restart]),
            shares=np.array([*shares.relations, shares.preference]),
            tallies=np.zeros((3, 3), TALLY),
            candidates=np.zeros((3, 3, 2 * TOP_RANKS), np.int64),
            best=np.zeros((3, 3, TOP_RANKS), np.int64),
            scores=np.zeros((0, 3), np.float32),
            inflows=np.zeros((0, 3)),
            degrees=np.zeros((0, 3), np.float32),
            outflows=np.zeros((0, 5), np.float32),
        )

    def with_room(self, nodes: int) -> Self:
        names = ("scores", "inflows", "degrees", "outflows")
        return self._replace(**{name: grown(getattr(self, name), nodes) for name in names})


@inlined
def plain_weight(graph: GraphArrays, edge: Record) -> float:
    """An edge's weight for link analysis, with no decay. A tagging joins its user and its item."""
    if not (edge.weight and graph.nodes[edge.a].present and graph.nodes[edge.b].present):
        return 0.0
    if edge.kind == WATCH and graph.rows[edge.a, UNWALKED].size:
        return 0.0 if find_edge(graph, edge.a, edge.b, DISLIKE) else float(edge.weight)
    return 0.0 if edge.kind in (SHORT_VIEW, DISLIKE) else float(edge.weight)


@offline_kernel
def weigh_edges(graph: GraphArrays, weights: Array) -> None:
    for edge_id in range(len(weights)):
        weights[edge_id] = plain_weight(graph, graph.edges[edge_id])


@kernel
def advance(graph: GraphArrays, sweep: Sweep, present: Array, nodes: int, budget: int) -> None:
    """Go on with a refresh, for about `budget` edges. `present` counts the nodes of each kind."""
    header = sweep.header[0]
    while header.running and budget > 0:
        if not header.node and header.edge <= graph.header[0].edge_slots:
            stop = min(header.edge + budget, graph.header[0].edge_slots + 1)
            _read_edges(graph, sweep, header.edge, stop)
            budget, header.edge = budget - (stop - header.edge), stop
        elif header.node < nodes:
            stop = min(header.node + budget // NODE_COST + 1, nodes)
            for node in range(header.node, stop):
                _score_node(graph, sweep, present, node)
            budget, header.node = budget - (stop - header.node) * NODE_COST, stop
        else:
            _end_pass(sweep)
            budget -= TOP_RANKS


@helper
def _read_edges(graph: GraphArrays, sweep: Sweep, start: int, stop: int) -> None:
    inflows, outflows = sweep.inflows, sweep.outflows
    for i, edge in enumerate(graph.edges[start:stop]):
        later = graph.edges[min(start + i + LOOKAHEAD, stop - 1)]
        prefetch(graph.rows[:, UNWALKED], later.a)
        for node in (later.a, later.b):
            prefetch(graph.nodes, node)
            prefetch(sweep.degrees, node)
            prefetch(inflows, node)
            prefetch(outflows, node)
        weight = plain_weight(graph, edge)
        if not weight:
            continue
        for source, target in ((edge.a, edge.b), (edge.b, edge.a)):
            relation, kind = graph.nodes[source].kind, graph.nodes[target].kind
            sweep.degrees[target, relation] += weight
            inflows[target, PAGERANK] += weight * outflows[source, PAGERANK]
            inflows[target, BACKGROUND] += weight * outflows[source, BACKGROUND + kind]
            if relation + kind == USER + ITEM:
                inflows[target, HITS] += weight * outflows[source, HITS]
                sweep.tallies[HITS, kind].inflow += weight * outflows[source, HITS]


@inlined
def _score_node(graph: GraphArrays, sweep: Sweep, present: Array, node: int) -> None:
    kind, scores = graph.nodes[node].kind, sweep.scores[node]
    for vector in range(3):
        tally, score = sweep.tallies[vector, kind], 0.0
        if graph.nodes[node].present:
            score = _next_score(sweep, vector, node, kind, present[kind])
        tally.total += score
        tally.moved += abs(score - scores[vector])
        scores[vector], sweep.inflows[node, vector] = score, 0
        if score > 0 and pack(node, score) > tally.bar:
            _nominate(sweep.candidates[vector, kind], tally, pack(node, score))
    _share_out(sweep, node, kind)


@inlined
def _next_score(sweep: Sweep, vector: int, node: int, kind: int, peers: int) -> float:
    old, inflow = float(sweep.scores[node, vector]), float(sweep.inflows[node, vector])
    if not sweep.header[0].passes:
        return old + HITS_SEED / peers if vector == HITS and kind != TAG else old
    if vector == HITS:
        return inflow / float(sweep.tallies[HITS, kind].inflow) if inflow else 0.0
    preference = sweep.shares[3, kind] / (peers if kind == TAG else 2 * peers - 1)
    restart = sweep.restarts[vector]
    return float((1 - restart) * inflow + restart * (1.0 if vector == PAGERANK else preference))


@inlined
def _share_out(sweep: Sweep, node: int, kind: int) -> None:
    degrees, scores, outflows = sweep.degrees[node], sweep.scores[node], sweep.outflows[node]
    degree = shared = 0.0
    for relation in range(3):
        degree += degrees[relation]
        shared += sweep.shares[kind, relation] if degrees[relation] else 0.0
    outflows[PAGERANK], outflows[HITS] = scores[PAGERANK] / degree if degree else 0.0, scores[HITS]
    for relation in range(3):
        divisor, share = shared * degrees[relation], sweep.shares[kind, relation]
        outflows[BACKGROUND + relation] = scores[BACKGROUND] * share / divisor if divisor else 0.0
        degrees[relation] = 0


@helper
def _nominate(candidates: Array, tally: Record, packed: int) -> None:
    candidates[tally.held] = packed
    tally.held += 1
    if tally.held == len(candidates):
        tally.held = select(candidates, tally.held, TOP_RANKS)
        tally.bar = candidates[0]
        for kept in candidates[:TOP_RANKS]:
            tally.bar = min(tally.bar, kept)


@helper
def _end_pass(sweep: Sweep) -> None:
    header, is_moving = sweep.header[0], False
    for vector in range(3):
        total = moved = 0.0
        for kind in range(3):
            tally, candidates = sweep.tallies[vector, kind], sweep.candidates[vector, kind]
            total, moved = total + tally.total, moved + tally.moved
            if header.passes:
                sort_descending(candidates, tally.held)
                for i in range(TOP_RANKS):
                    sweep.best[vector, kind, i] = candidates[i] if i < tally.held else 0
            tally.inflow = tally.total = tally.moved = 0.0
            tally.held = tally.bar = 0
        is_moving |= moved > TOLERANCE * total
        if vector == PAGERANK and header.passes:
            header.pagerank_total = total
    header.running = (is_moving or not header.passes) and header.passes < MAX_PASSES
    header.finished += header.passes > 0
    header.passes = header.passes + 1 if header.running else 0
    header.edge = header.node = 0
