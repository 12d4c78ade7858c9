"""Kernels that write wide co-views: as items' records, and into their public lists."""

from ...store.graph.access import GraphArrays, fingerprint_of, is_present, kind_of, viewers_of
from ...store.graph.schema import ITEM
from ...store.kernels.accumulator import Accumulator, add, pack, sort_descending
from ...store.kernels.arrays import Array, Record
from ...store.kernels.jit import helper, inlined, kernel
from ...store.ranking import similarity
from ...store.records.learned import SHARES
from ..wide_coviews.rows import CoviewRows, count_code
from .buffer import Buffer
from .lists import put_best

similar_score = inlined(similarity.similar_score)


@kernel
def write_item_cells(
    graph: GraphArrays, coviews: CoviewRows, items: Array, with_rows: bool, out: Buffer
) -> None:
    """Write an `ITEM_CELL` for each item that has viewers, and with `with_rows` its co-views'."""
    at = 0
    for i, item in enumerate(items):
        row = coviews.states[item]
        if viewers_of(graph, item):
            own = _start_cell(graph, coviews, item, out.cells[at])
            own.viewers = count_code(viewers_of(graph, item))
            own.experience = row.experience
            own.similarity = 0
            own.succession = 0
            at += 1
            for coview in coviews.pool.cells[row.start : row.start + row.size * with_rows]:
                if is_present(graph, coview.id):
                    cell = _start_cell(graph, coviews, coview.id, out.cells[at])
                    cell.viewers = coview.viewers
                    cell.experience = coview.experience
                    cell.similarity = coview.similarity
                    cell.succession = coview.succession
                    at += 1
        out.ends[i + 1] = at


@helper
def _start_cell(graph: GraphArrays, coviews: CoviewRows, item: int, cell: Record) -> Record:
    cell.key = fingerprint_of(graph, item)
    cell.tags = coviews.states[item].tags
    return cell


@kernel
def rank_similar(
    graph: GraphArrays,
    coviews: CoviewRows,
    accumulator: Accumulator,
    items: Array,
    labels: Buffer,
    out: Buffer,
) -> None:
    """Write the list that `similar` gives for each item.

    Args:
        graph: The graph.
        coviews: The wide co-views.
        accumulator: Scratch space, which is empty before and after.
        items: Present nodes. One that is no item keeps its list of labels.
        labels: Each node's list by its labels alone.
        out: It takes the lists, and has equal room for each, which is the most that one holds.
    """
    size = len(out.cells) // max(len(items), 1)
    for i, item in enumerate(items):
        count = 0
        for label in labels.cells[labels.ends[i] : labels.ends[i + 1]]:
            count = add(accumulator, count, label.id, similar_score(0.0, 0, label.score))
        row = coviews.states[item]
        has_row = kind_of(graph, item) == ITEM and viewers_of(graph, item) > 0
        place = 0
        for coview in coviews.pool.cells[row.start : row.start + row.size * has_row]:
            if is_present(graph, coview.id):
                score = similar_score(SHARES[coview.similarity], place, 0.0)
                count = add(accumulator, count, coview.id, score)
                place += 1
        for j, other in enumerate(accumulator.met[:count]):
            accumulator.best[j] = pack(other, accumulator.sums[other])
            accumulator.sums[other] = 0
        sort_descending(accumulator.best, count)
        put_best(accumulator, min(count, size), out, i)
