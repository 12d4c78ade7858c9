"""The kernel that lists what an app must leave out of the trending list for a user: `seen`."""

from ...store.graph.access import GraphArrays, edge_at, is_present, row_of
from ...store.graph.schema import ITEM, UNWALKED
from ...store.kernels.arrays import Array
from ...store.kernels.jit import kernel
from .buffer import Buffer
from .lists import marks_as_seen

LATEST_SEEN = 20
"""`seen` has this many of a user's latest views, short views and dislikes."""
MAX_SEEN = 70
"""It also has older ones that are trending, up to this many items in all."""
MAX_SCANNED = 2048
"""Those are looked for among this many of the user's latest edges."""


@kernel
def list_seen(
    graph: GraphArrays, users: Array, trending: Array, is_trending: Array, out: Buffer
) -> None:
    """Write the items that each user has seen, newest first. One may come more than once.

    Args:
        graph: The graph.
        users: Present users.
        trending: The items that are near enough to the top of the trend to matter.
        is_trending: Scratch space by node, which holds zeros between calls.
        out: It takes the lists, as cells with an `id`. It has room for `MAX_SEEN` for each user.
    """
    for cell in trending:
        is_trending[cell.id] = 1
    for i, user in enumerate(users):
        views = row_of(graph, user, ITEM)
        others = row_of(graph, user, UNWALKED)
        views_left = int(views.size)
        others_left = int(others.size)
        count = 0
        for _ in range(min(views_left + others_left, MAX_SCANNED)):
            is_view = views_left > 0 and (
                not others_left
                or edge_at(graph, views, views_left - 1).time
                >= edge_at(graph, others, others_left - 1).time
            )
            views_left -= is_view
            others_left -= not is_view
            edge = (
                edge_at(graph, views, views_left)
                if is_view
                else edge_at(graph, others, others_left)
            )
            is_seen = is_view or marks_as_seen(edge.kind, edge.weight)
            is_wanted = count < LATEST_SEEN or (count < MAX_SEEN and is_trending[edge.b] > 0)
            if is_seen and is_wanted and is_present(graph, edge.b):
                out.cells[out.ends[i] + count].id = edge.b
                count += 1
        out.ends[i + 1] = out.ends[i] + count
    for cell in trending:
        is_trending[cell.id] = 0
