"""The kernel that changes edges, and keeps rows, counts and co-views in step with them."""

import numpy as np

from ..kernels.arrays import Array, Record, append, include, resize
from ..kernels.intrinsics import prefetch, shift
from ..kernels.jit import helper, inlined, kernel
from .coviews import count_coviews, mark_coviews_stale
from .lookup import LOOKAHEAD, find_edge, find_or_add_edge, free_edge, home_of
from .schema import (
    DISLIKE,
    ITEM,
    LINK,
    NOBODY,
    NOWHERE,
    PAIR,
    RELATIONS,
    SHORT_VIEW,
    SIMILAR,
    UNWALKED,
    USER,
    WATCH,
    GraphArrays,
    edge_at,
    other_end,
    position_of,
)

SET, COUNT, DERIVE, FORGET, REVIEW = range(5)
"""What an edit does: write an edge unless a newer one stands; add `weight` to a tag pair; write an
edge whatever stands; delete an edge and leave no tombstone; or mute or unmute a watch whose item
was hidden or shown."""

EDIT = np.dtype(
    [("action", "i4"), ("a", "i4"), ("b", "i4"), ("kind", "i4"), ("weight", "f4"), ("time", "f8")],
    align=True,
)
TURN = np.dtype([("lost_edge", "?"), ("appeared", "?"), ("vanished", "?")])


@kernel
def apply_edits(graph: GraphArrays, edits: Array) -> None:
    for i, edit in enumerate(edits):
        _load_ahead(graph, edits, i)
        include(graph.touched, edit.a)
        include(graph.touched, edit.b)
        if edit.action == COUNT:
            _count_pair(graph, edit.a, edit.b, edit.weight)
        elif edit.action == REVIEW:
            _review(graph, find_edge(graph, edit.a, edit.b, WATCH))
        else:
            _write(graph, edit)


@kernel
def end_batch(graph: GraphArrays, nodes: Array, churn: Array, turns: Array, present: Array) -> None:
    """Move the touched nodes' churn and `TURN` out of the graph, and count those present."""
    for i, node in enumerate(nodes):
        record, turn = graph.nodes[node], turns[i]
        is_present = (record.facts > 0 or record.listed) and not record.hidden
        turn.appeared, turn.vanished = is_present > record.present, is_present < record.present
        present[record.kind] += int(turn.appeared) - int(turn.vanished)
        turn.lost_edge, record.lost_edge, record.present = record.lost_edge, False, is_present
        for relation in range(RELATIONS):
            churn[i, relation], graph.rows[node, relation].churn = (
                graph.rows[node, relation].churn,
                0,
            )
    graph.header[0].views = 0


@inlined
def _load_ahead(graph: GraphArrays, edits: Array, at: int) -> None:
    """Have later edits find their memory in the cache. Each stage reads what the last loaded."""
    last, cells = len(edits) - 1, graph.listed.cells
    far, near = edits[min(at + LOOKAHEAD, last)], edits[min(at + LOOKAHEAD // 2, last)]
    nearest = edits[min(at + LOOKAHEAD // 4, last)]
    prefetch(graph.lookup, home_of(graph, far.a, far.b, far.kind))
    for node in (far.a, far.b):
        prefetch(graph.nodes, node)
        prefetch(graph.rows, node)
        prefetch(graph.touched.contains, node)
    for row in (graph.rows[near.a, ITEM], graph.rows[near.b, USER]):
        prefetch(cells, row.start + row.size - 1)
    for row in (graph.rows[nearest.a, ITEM], graph.rows[nearest.b, USER]):
        prefetch(graph.edges, cells[row.start + max(row.size - 1, 0)].id)


@inlined
def has_expired(graph: GraphArrays, edge: Record) -> bool:
    """Views and taggings do, and their tombstones. Dislikes and links stay."""
    is_activity = edge.kind >= 0 or edge.kind in (WATCH, SHORT_VIEW)
    return bool(is_activity and edge.time < graph.header[0].horizon)


@inlined
def _write(graph: GraphArrays, edit: Record) -> None:
    erased_at = max(graph.nodes[edit.a].erased_at, graph.nodes[edit.b].erased_at)
    if edit.action == SET and edit.time <= erased_at:
        return
    if edit.action == SET and has_expired(graph, edit):
        return
    edge_id = find_or_add_edge(graph, edit.a, edit.b, edit.kind)
    edge = graph.edges[edge_id]
    if edit.action == SET and _precedence(edit) <= _precedence(edge):
        return
    gained = int(edit.weight > 0) - int(edge.weight > 0)
    if edge.time == -np.inf and _is_newest_watch(graph, edit):
        edge.weight, edge.time = edit.weight, edit.time
        _append_watch(graph, edge_id)
    else:
        _rewrite(graph, edge_id, edit.weight, -np.inf if edit.action == FORGET else edit.time)
    graph.nodes[edit.a].facts += gained
    graph.nodes[edit.b].facts += gained
    if gained and edit.kind >= 0:
        _count_pair(graph, edit.b, edit.kind, gained)
        if edit.a != NOBODY:
            _count_pair(graph, edit.a, edit.kind, gained)
    elif gained and edit.kind == DISLIKE:
        watch = find_edge(graph, edit.a, edit.b, WATCH)
        if watch:
            _rewrite(graph, watch, graph.edges[watch].weight, graph.edges[watch].time)


@inlined
def _is_newest_watch(graph: GraphArrays, edit: Record) -> bool:
    """Whether it only needs appending to two rows, as nearly every edit does."""
    history, viewers = graph.rows[edit.a, ITEM], graph.rows[edit.b, USER]
    is_plain = not (graph.nodes[edit.b].hidden or graph.rows[edit.a, UNWALKED].size)
    return bool(
        (edit.action == SET and edit.kind == WATCH and edit.weight > 0 and is_plain)
        and (not history.size or edge_at(graph, history, history.size - 1).time < edit.time)
        and (not viewers.size or edge_at(graph, viewers, viewers.size - 1).time < edit.time)
    )


@inlined
def _append_watch(graph: GraphArrays, edge_id: int) -> None:
    edge = graph.edges[edge_id]
    history, viewers = graph.rows[edge.a, ITEM], graph.rows[edge.b, USER]
    append(graph.listed, history, edge_id)
    append(graph.listed, viewers, edge_id)
    if graph.header[0].coview_window:
        count_coviews(graph, edge.a, history.size - 1, history.size - 1, 1)
    _record(graph, edge, edge.a, ITEM, 1)
    _record(graph, edge, edge.b, USER, 1)


@helper
def _precedence(edge: Record) -> tuple[float, bool, float]:
    """The latest time wins; on a tie the removal, then the greater weight."""
    return edge.time, edge.weight == 0, edge.weight


@helper
def _count_pair(graph: GraphArrays, node: int, tag: int, change: float) -> None:
    edge_id = find_or_add_edge(graph, node, tag, PAIR)
    edge = graph.edges[edge_id]
    graph.nodes[tag].facts += int(change)
    if edge.weight and edge.weight + change:
        edge.weight += change
        _note_change(graph, node, graph.nodes[tag].kind, 1.0)
        _note_change(graph, tag, graph.nodes[node].kind, 1.0)
    else:
        weight = edge.weight + change
        _rewrite(graph, edge_id, weight, 0.0 if weight else -np.inf)


@helper
def _rewrite(graph: GraphArrays, edge_id: int, weight: float, time: float) -> None:
    """Give an edge a new weight and time, and move it to its rows. A time of -inf deletes it."""
    edge = graph.edges[edge_id]
    row_a, row_b = _rows_for(graph, edge, weight) if time > -np.inf else (NOWHERE, NOWHERE)
    if edge.time > -np.inf:
        _unlist(graph, edge_id, edge.a, row_a)
        _unlist(graph, edge_id, edge.b, row_b)
    edge.weight, edge.time = weight, time
    _list(graph, edge_id, edge.a, row_a)
    _list(graph, edge_id, edge.b, row_b)
    if time == -np.inf:
        free_edge(graph, edge_id)


@helper
def _review(graph: GraphArrays, edge_id: int) -> None:
    if not edge_id:
        return
    watch = graph.edges[edge_id]
    row, _ = _rows_for(graph, watch, watch.weight)
    _unlist(graph, edge_id, watch.a, row)
    _list(graph, edge_id, watch.a, row)


@helper
def _rows_for(graph: GraphArrays, edge: Record, weight: float) -> tuple[int, int]:
    """The rows in which an edge of this weight belongs, at its two ends."""
    a, b = graph.nodes[edge.a], graph.nodes[edge.b]
    if edge.kind in (LINK, PAIR, SIMILAR):
        return (int(b.kind), int(a.kind)) if weight else (UNWALKED, UNWALKED)
    if edge.kind == WATCH and weight and not _is_disliked(graph, edge):
        return UNWALKED if b.hidden else ITEM, USER
    return UNWALKED, UNWALKED if edge.kind >= 0 and edge.a != NOBODY and weight else NOWHERE


@helper
def _is_disliked(graph: GraphArrays, watch: Record) -> bool:
    if not graph.rows[watch.a, UNWALKED].size:
        return False
    return find_edge(graph, watch.a, watch.b, DISLIKE) != 0


@helper
def _list(graph: GraphArrays, edge_id: int, node: int, which: int) -> None:
    if which == NOWHERE:
        return
    edge, row, cells = graph.edges[edge_id], graph.rows[node, which], graph.listed.cells
    at = position_of(graph, row, edge_id)
    in_history = edge.kind == WATCH and which == ITEM
    if in_history:
        count_coviews(graph, node, at - 1, at, -1)
    resize(graph.listed, row, row.size + 1)
    if at < row.size - 1:
        shift(cells, row.start + at, row.start + row.size - 1, 1)
    cells[row.start + at].id = edge_id
    if in_history:
        count_coviews(graph, node, at, at, 1)
    _record(graph, edge, node, which, 1)


@helper
def _unlist(graph: GraphArrays, edge_id: int, node: int, next_row: int) -> None:
    edge, cells = graph.edges[edge_id], graph.listed.cells
    for which in (_kind_of(graph, other_end(edge, node)), UNWALKED):
        row = graph.rows[node, which]
        at = position_of(graph, row, edge_id)
        if at == row.size or cells[row.start + at].id != edge_id:
            continue
        in_history = edge.kind == WATCH and which == ITEM
        if which not in (UNWALKED, next_row) and not has_expired(graph, edge):
            graph.nodes[node].lost_edge = True
            if in_history:
                mark_coviews_stale(graph, node, at)
        if in_history:
            count_coviews(graph, node, at, at, -1)
        shift(cells, row.start + at + 1, row.start + row.size, -1)
        resize(graph.listed, row, row.size - 1)
        if in_history:
            count_coviews(graph, node, at - 1, at, 1)
        _record(graph, edge, node, which, -1)


@inlined
def _kind_of(graph: GraphArrays, node: int) -> int:
    return int(np.int64(graph.nodes[node].kind))


@inlined
def _record(graph: GraphArrays, edge: Record, node: int, which: int, sign: int) -> None:
    """Note that a row has gained or lost an edge."""
    _note_change(graph, node, which, edge.weight)
    header = graph.header[0]
    if edge.kind == WATCH and which == ITEM:
        header.watches += sign
    elif edge.kind == WATCH and which == USER:
        view = graph.views[header.views]
        view.item, view.weight, view.time = node, sign * edge.weight, edge.time
        header.views += 1


@inlined
def _note_change(graph: GraphArrays, node: int, which: int, weight: float) -> None:
    graph.rows[node, which].churn += weight
    include(graph.touched, node)
