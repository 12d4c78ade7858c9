"""The kernel that changes edges, and keeps rows, counts and co-views in step with them."""

import numpy as np

from ..kernels.arrays import Array, Record, append, include, resize
from ..kernels.intrinsics import prefetch, shift
from ..kernels.jit import helper, inlined, kernel
from .coviews import count_coviews, mark_coviews_stale
from .edge_kinds import DISLIKE, LIKE, LINK, PAIR, SHORT_VIEW, SIMILAR, WATCH
from .long_rows import LONG_ROW, close_gaps, leave_gap
from .lookup import LOOKAHEAD, find_edge, find_or_add_edge, free_edge, has_edge, home_of
from .schema import (
    ITEM,
    NOBODY,
    NOWHERE,
    RELATIONS,
    UNWALKED,
    USER,
    GraphArrays,
    edge_at,
    other_end,
    position_of,
)
from .stand_ins import hand_over

SET, COUNT, DERIVE, FORGET, REVIEW, PROGRESS, HAND_OVER = range(7)
"""These are the actions of an edit.

- `SET` writes an edge, unless a newer one stands. With a weight of 0 it leaves a tombstone.
- `COUNT` adds `weight` to the `PAIR` edge from a node to a tag.
- `DERIVE` writes an edge, whatever stands.
- `FORGET` deletes an edge, and leaves no tombstone.
- `REVIEW` mutes or unmutes a watch whose item was hidden or shown.
- `PROGRESS` is a player's report, which `_resolve_progress` makes into one of the others.
- `HAND_OVER` gives the edges of the user `a`, up to `time`, to the stand-in `b`.
"""

EDIT = np.dtype(
    [("action", "i4"), ("a", "i4"), ("b", "i4"), ("kind", "i4"), ("weight", "f4"), ("time", "f8")],
    align=True,
)
"""An edit is an action, with the fields of the `EDGE` that it acts on."""
TRANSITION = np.dtype([("lost_edge", "?"), ("appeared", "?"), ("vanished", "?")])
"""This says whether a batch has made a node lose an edge, become present, or become absent."""


@kernel
def apply_edits(graph: GraphArrays, edits: Array) -> None:
    """Apply `EDIT` records in order. `Adjacency.reserve` must have made room for them."""
    first_view = graph.header[0].views
    for i, edit in enumerate(edits):
        _load_ahead(graph, edits, i)
        include(graph.touched, edit.a)
        include(graph.touched, edit.b)
        if edit.action == COUNT:
            _count_pair(graph, edit.a, edit.b, edit.weight)
        elif edit.action == REVIEW:
            _review(graph, find_edge(graph, edit.a, edit.b, WATCH))
        elif edit.action == HAND_OVER:
            hand_over(graph, edit.a, edit.b, edit.time)
        elif edit.action != PROGRESS or _resolve_progress(graph, edit):
            _write(graph, edit)
    close_gaps(graph, graph.views[first_view : graph.header[0].views])


@kernel
def end_batch(
    graph: GraphArrays, nodes: Array, churn: Array, transitions: Array, present: Array
) -> None:
    """Move what a batch has noted out of the graph, and decide which of its nodes are present.

    Args:
        graph: The graph.
        nodes: The nodes that the batch has touched.
        churn: This is filled with the weight gained and lost, for each of `nodes` and relation.
        transitions: This is filled with a `TRANSITION` for each of `nodes`.
        present: The number of present nodes of each kind, which is brought up to date.
    """
    for i, node in enumerate(nodes):
        record = graph.nodes[node]
        transition = transitions[i]
        is_present = (record.facts > 0 or record.listed) and not record.hidden
        transition.appeared = is_present > record.present
        transition.vanished = is_present < record.present
        transition.lost_edge = record.lost_edge
        present[record.kind] += int(transition.appeared) - int(transition.vanished)
        record.lost_edge = False
        record.present = is_present
        for relation in range(RELATIONS):
            churn[i, relation] = graph.rows[node, relation].churn
            graph.rows[node, relation].churn = 0
    graph.header[0].views = 0


@inlined
def _load_ahead(graph: GraphArrays, edits: Array, current: int) -> None:
    """Have later edits find their memory in the cache. Each stage reads what the last loaded."""
    last = len(edits) - 1
    cells = graph.listed.cells
    farthest = edits[min(current + LOOKAHEAD, last)]
    halfway = edits[min(current + LOOKAHEAD // 2, last)]
    nearest = edits[min(current + LOOKAHEAD // 4, last)]
    prefetch(graph.lookup, home_of(graph, farthest.a, farthest.b, farthest.kind))
    for node in (farthest.a, farthest.b):
        prefetch(graph.nodes, node)
        prefetch(graph.rows, node)
        prefetch(graph.touched.contains, node)
    for row in (graph.rows[halfway.a, ITEM], graph.rows[halfway.b, USER]):
        prefetch(cells, row.start + row.size - 1)
    for row in (graph.rows[nearest.a, ITEM], graph.rows[nearest.b, USER]):
        prefetch(graph.edges, cells[row.start + max(row.size - 1, 0)].id)


@inlined
def has_expired(graph: GraphArrays, edge: Record) -> bool:
    """Return whether an edge or an edit is too old for the setting `retention`.

    Views, likes and taggings expire, and so do their tombstones. Dislikes and links stay.
    """
    is_activity = edge.kind >= 0 or edge.kind in (WATCH, SHORT_VIEW, LIKE)
    return bool(is_activity and edge.time < graph.header[0].horizon)


@helper
def _resolve_progress(graph: GraphArrays, edit: Record) -> bool:
    """Turn a `PROGRESS` edit into the edit that it amounts to, and return whether there is one.

    A `WATCH` keeps the greatest weight and the latest time of its reports. A `SHORT_VIEW` stands
    only while there is no watch, so an edit of it with the weight 0 follows each report of a view.
    """
    watch = graph.edges[find_edge(graph, edit.a, edit.b, WATCH)]
    short_view = graph.edges[find_edge(graph, edit.a, edit.b, SHORT_VIEW)]
    is_watched = watch.weight > 0 and not has_expired(graph, watch)
    edit.action = SET
    if edit.kind == SHORT_VIEW and edit.weight == 0:
        edit.action = FORGET
        return bool(is_watched and short_view.weight > 0)
    if edit.kind == SHORT_VIEW:
        return not is_watched
    # An `unwatch` leaves its time in the tombstone of the short view, which later views keep.
    is_undone = short_view.b != 0 and short_view.weight == 0 and edit.time <= short_view.time
    if is_undone or edit.time <= graph.nodes[edit.a].erased_at or has_expired(graph, edit):
        return False
    if is_watched:
        edit.weight = max(edit.weight, watch.weight)
        edit.time = max(edit.time, watch.time)
    return True


@inlined
def _write(graph: GraphArrays, edit: Record) -> None:
    """Apply a `SET`, `DERIVE` or `FORGET` edit, and what a tagging, like or dislike implies."""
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
        edge.weight = edit.weight
        edge.time = edit.time
        _append_watch(graph, edge_id)
    else:
        _rewrite(graph, edge_id, edit.weight, -np.inf if edit.action == FORGET else edit.time)
    graph.nodes[edit.a].facts += gained
    graph.nodes[edit.b].facts += gained
    if gained and edit.kind >= 0:
        _count_pair(graph, edit.b, edit.kind, gained)
        if edit.a != NOBODY:
            _count_pair(graph, edit.a, edit.kind, gained)
    elif gained and edit.kind in (LIKE, DISLIKE):
        watch = find_edge(graph, edit.a, edit.b, WATCH)
        if watch:
            _rewrite(graph, watch, graph.edges[watch].weight, graph.edges[watch].time)


@inlined
def _is_newest_watch(graph: GraphArrays, edit: Record) -> bool:
    """Return whether a new edge only needs appending to two rows, as nearly every one does."""
    history = graph.rows[edit.a, ITEM]
    viewers = graph.rows[edit.b, USER]
    is_plain = not (graph.nodes[edit.b].hidden or graph.rows[edit.a, UNWALKED].size)
    return bool(
        (edit.action == SET and edit.kind == WATCH and edit.weight > 0 and is_plain)
        and (not history.size or edge_at(graph, history, history.size - 1).time < edit.time)
        and (not viewers.size or edge_at(graph, viewers, viewers.size - 1).time < edit.time)
    )


@inlined
def _append_watch(graph: GraphArrays, edge_id: int) -> None:
    """Append a watch to its user's and its item's rows, and count its co-views."""
    edge = graph.edges[edge_id]
    history = graph.rows[edge.a, ITEM]
    viewers = graph.rows[edge.b, USER]
    append(graph.listed, history, edge_id)
    append(graph.listed, viewers, edge_id)
    if graph.header[0].coview_window:
        count_coviews(graph, edge.a, history.size - 1, history.size - 1, 1)
    _note_edge(graph, edge, edge.a, ITEM, 1)
    _note_edge(graph, edge, edge.b, USER, 1)


@helper
def _precedence(edge: Record) -> tuple[float, bool, float]:
    """Return a sort key: the latest time wins, on a tie the removal, then the greater weight."""
    return edge.time, edge.weight == 0, edge.weight


@helper
def _count_pair(graph: GraphArrays, node: int, tag: int, change: float) -> None:
    """Add `change` to the number of taggings that join a user or an item to a tag."""
    edge_id = find_or_add_edge(graph, node, tag, PAIR)
    edge = graph.edges[edge_id]
    graph.nodes[tag].facts += int(change)
    if edge.weight and edge.weight + change:
        edge.weight += change
        _note_churn(graph, node, graph.nodes[tag].kind, 1.0)
        _note_churn(graph, tag, graph.nodes[node].kind, 1.0)
    else:
        weight = edge.weight + change
        _rewrite(graph, edge_id, weight, 0.0 if weight else -np.inf)


@helper
def _rewrite(graph: GraphArrays, edge_id: int, weight: float, time: float) -> None:
    """Give an edge a new weight and time, and move it to its rows. A time of -inf deletes it."""
    edge = graph.edges[edge_id]
    row_a, row_b = _rows_for(graph, edge, weight) if time > -np.inf else (NOWHERE, NOWHERE)
    if edge.time > -np.inf:
        _remove_from_rows(graph, edge_id, edge.a, row_a)
        _remove_from_rows(graph, edge_id, edge.b, row_b)
    edge.weight = weight
    edge.time = time
    _insert_in_row(graph, edge_id, edge.a, row_a)
    _insert_in_row(graph, edge_id, edge.b, row_b)
    if time == -np.inf:
        free_edge(graph, edge_id)


@helper
def _review(graph: GraphArrays, edge_id: int) -> None:
    """Move a watch to the row of its user in which it now belongs, if it still exists."""
    if not edge_id:
        return
    watch = graph.edges[edge_id]
    row, _ = _rows_for(graph, watch, watch.weight)
    _remove_from_rows(graph, edge_id, watch.a, row)
    _insert_in_row(graph, edge_id, watch.a, row)


@helper
def _rows_for(graph: GraphArrays, edge: Record, weight: float) -> tuple[int, int]:
    """Return the rows in which an edge belongs at its ends `a` and `b`, once it has a weight."""
    end_a = graph.nodes[edge.a]
    end_b = graph.nodes[edge.b]
    if edge.kind in (LINK, PAIR, SIMILAR):
        return (int(end_b.kind), int(end_a.kind)) if weight else (UNWALKED, UNWALKED)
    if edge.kind == WATCH and weight and not _is_disliked(graph, edge):
        return UNWALKED if end_b.hidden else ITEM, USER
    is_users_tagging = edge.kind >= 0 and edge.a != NOBODY and weight != 0
    return UNWALKED, UNWALKED if is_users_tagging else NOWHERE


@helper
def _is_disliked(graph: GraphArrays, watch: Record) -> bool:
    if not graph.rows[watch.a, UNWALKED].size:
        return False
    return has_edge(graph, watch.a, watch.b, DISLIKE)


@helper
def _insert_in_row(graph: GraphArrays, edge_id: int, node: int, which: int) -> None:
    """Put an edge in its place in one row of a node, and recount the co-views around it."""
    if which == NOWHERE:
        return
    edge = graph.edges[edge_id]
    row = graph.rows[node, which]
    cells = graph.listed.cells
    position = position_of(graph, row, edge_id)
    in_history = edge.kind == WATCH and which == ITEM
    if in_history:
        count_coviews(graph, node, position - 1, position, -1)
    resize(graph.listed, row, row.size + 1)
    if position < row.size - 1:
        shift(cells, row.start + position, row.start + row.size - 1, 1)
    cells[row.start + position].id = edge_id
    if in_history:
        count_coviews(graph, node, position, position, 1)
    _note_edge(graph, edge, node, which, 1)


@helper
def _remove_from_rows(graph: GraphArrays, edge_id: int, node: int, next_row: int) -> None:
    """Take an edge out of the row of a node that holds it, and recount the co-views around it.

    `next_row` is the row that it will be put in. If that is the same, the node loses no edge.
    """
    edge = graph.edges[edge_id]
    cells = graph.listed.cells
    for which in (_kind_of(graph, other_end(edge, node)), UNWALKED):
        row = graph.rows[node, which]
        position = position_of(graph, row, edge_id)
        if position == row.size or cells[row.start + position].id != edge_id:
            continue
        in_history = edge.kind == WATCH and which == ITEM
        if which not in (UNWALKED, next_row) and not has_expired(graph, edge):
            graph.nodes[node].lost_edge = True
            if in_history:
                mark_coviews_stale(graph, node, position)
        if in_history:
            count_coviews(graph, node, position, position, -1)
        if edge.kind == WATCH and which == USER and row.size > LONG_ROW:
            leave_gap(graph, row, position)
        else:
            shift(cells, row.start + position + 1, row.start + row.size, -1)
            resize(graph.listed, row, row.size - 1)
        if in_history:
            count_coviews(graph, node, position - 1, position, 1)
        _note_edge(graph, edge, node, which, -1)


@inlined
def _kind_of(graph: GraphArrays, node: int) -> int:
    """Return a node's kind as an int64, so that it can stand in a tuple with another row."""
    return int(np.int64(graph.nodes[node].kind))


@inlined
def _note_edge(graph: GraphArrays, edge: Record, node: int, which: int, sign: int) -> None:
    """Note that a row has gained an edge, or with a `sign` of -1 that it has lost one."""
    _note_churn(graph, node, which, edge.weight)
    header = graph.header[0]
    if edge.kind == WATCH and which == ITEM:
        header.watches += sign
    elif edge.kind == WATCH and which == USER:
        view = graph.views[header.views]
        view.item = node
        view.weight = sign * edge.weight
        view.time = edge.time
        header.views += 1


@inlined
def _note_churn(graph: GraphArrays, node: int, which: int, weight: float) -> None:
    """Note that a row has gained or lost some weight in this batch."""
    graph.rows[node, which].churn += weight
    include(graph.touched, node)
