"""Kernels that store the rows which other shards have sent, and queue what those have moved."""

from ...store.graph.access import GraphArrays, fingerprint_of, is_hidden, is_present, kind_of
from ...store.graph.schema import USER
from ...store.kernels.accumulator import pack
from ...store.kernels.arrays import Array, Pool, Record, resize
from ...store.kernels.jit import helper, kernel
from ..adsorption.labels import store_best
from ..adsorption.queue import add_drift
from ..adsorption.remote import WIDE_ROW, Remote, is_replica
from ..adsorption.update import Workspace, propagate
from ..wide_coviews import drift as wide_drift
from ..wide_coviews.rows import CoviewRows
from .summing import RowBuffer


@kernel
def replace_rows(pool: Pool, spans: Array, rows: RowBuffer) -> None:
    """Replace some slices of a pool, which must have room for twice as many cells.

    Args:
        pool: The pool.
        spans: Its slices, which `rows.nodes` index.
        rows: The new cells of each.
    """
    at = 0
    for place, index in enumerate(rows.nodes):
        span = spans[index]
        size = rows.headers[place].size
        resize(pool, span, size)
        for position in range(size):
            pool.cells[span.start + position] = rows.cells[at + position]
        at += size


@kernel
def store_labels(graph: GraphArrays, space: Workspace, rows: RowBuffer) -> None:
    """Give some replicas their owners' labels, and propagate the changes that this makes.

    The pool of labels must have room for twice their width for each.
    """
    reach = space.queue.header[0].radius
    at = 0
    for place, node in enumerate(rows.nodes):
        header = rows.headers[place]
        for i, cell in enumerate(rows.cells[at : at + header.size]):
            space.accumulator.best[i] = pack(cell.id, cell.score)
        at += header.size
        change = store_best(space.labels, space.accumulator, node, header.size)
        space.labels.states[node].mass = header.weight
        sharing = space.walk.remote.sharing[node]
        # As in the owner, labels that truncation swaps pass on no more change than came in.
        change = min(change, header.drift) if sharing.has_labels else change
        sharing.has_labels = True
        if change:
            propagate(graph, space, node, change, reach)


@kernel
def queue_moved(graph: GraphArrays, space: Workspace, rows: RowBuffer) -> None:
    """Add each header's drift to its node. That of a replica is passed on to its neighbours."""
    reach = space.queue.header[0].radius
    for place, node in enumerate(rows.nodes):
        header = rows.headers[place]
        if is_replica(graph, space.walk.remote, node):
            propagate(graph, space, node, header.drift, reach)
        else:
            space.queue.entries[node].edited |= header.is_edited
            add_drift(space.queue, node, header.drift, reach + 1, kind_of(graph, node) != USER)


@kernel
def queue_recounts(
    graph: GraphArrays, remote: Remote, coviews: CoviewRows, rows: RowBuffer
) -> None:
    """Add each header's drift to its item's wide co-views."""
    for place, item in enumerate(rows.nodes):
        wide_drift.add_drift(graph, coviews, remote, item, rows.headers[place].drift)


@kernel
def count_absent(
    graph: GraphArrays, space: Workspace, nodes: Array, in_wide_counts: bool, counts: Array
) -> None:
    """Count the cells from other shards that name an item which is not present here.

    Args:
        graph: This shard's graph.
        space: Adsorption's arrays, which hold the rows.
        nodes: The nodes whose rows are read.
        in_wide_counts: Whether to read their wide counts, or else what their labels come from.
        counts: It takes the number for each node.
    """
    remote = space.walk.remote
    for place, node in enumerate(nodes):
        counts[place] = 0
        if is_replica(graph, remote, node):
            counts[place] = _absent_in(graph, space.labels.pool, space.labels.states[node])
        for rows in remote.rows[remote.slots[node]]:
            for which, row in enumerate(rows):
                if (which == WIDE_ROW) == in_wide_counts:
                    counts[place] += _absent_in(graph, remote.pool, row)


@helper
def _absent_in(graph: GraphArrays, pool: Pool, span: Record) -> int:
    count = 0
    for cell in pool.cells[span.start : span.start + span.size]:
        count += cell.id != 0 and not (is_present(graph, cell.id) or is_hidden(graph, cell.id))
    return count


@kernel
def blank_released(graph: GraphArrays, remote: Remote) -> None:
    """Empty the cells from other shards that name a node which has lost its name."""
    for row in remote.rows.flat:
        _blank_released(graph, remote.pool, row)
    for node, sharing in enumerate(remote.sharing):
        _blank_released(graph, remote.pool, sharing)
        if sharing.has_labels and not fingerprint_of(graph, node):
            sharing.has_labels = False


@helper
def _blank_released(graph: GraphArrays, pool: Pool, span: Record) -> None:
    for cell in pool.cells[span.start : span.start + span.size]:
        if not fingerprint_of(graph, cell.id):
            cell.id = 0
            cell.score = 0
