"""Does a core's deferred work in larger slices than `EngineCore.work`, for a backlog's end."""

from .core import EngineCore
from .second_thread import SecondThread

__all__: list[str] = []

BULK_SLICES = 40
"""One call of `work_in_bulk` does about this many slices of `EngineCore.work`."""
SIGNAL_SLICES = 8
"""One call of `work_on_signals` does up to this many."""
BULK_LINK_EDGES = 3_000_000
"""Link analysis reads this many edges in one slice on the second thread."""


def work_in_bulk(core: EngineCore) -> None:
    """Do about a tenth of a second of deferred work, on two cores once the graph is at rest.

    Link analysis then runs on a second thread. It shares only the graph with the other models, and
    none of them changes that.
    """
    if not core.is_graph_at_rest or core.settings.authority_boost:
        for _ in range(BULK_SLICES):
            core.work()
        return
    had_uncounted_rows = core.uncounted_rows > 0
    with analysing_links(core) as link_analysis:
        slices = 0
        while (slices < BULK_SLICES or link_analysis.is_busy) and core.work_on_models():
            slices += 1
    if had_uncounted_rows:
        core.update_models()


def work_on_signals(core: EngineCore) -> None:
    """Do a few slices of deferred work, but none on topics or on link analysis."""
    for _ in range(SIGNAL_SLICES):
        if not core.has_stale_signals:
            return
        core.work()


def needs_only_link_analysis(core: EngineCore) -> bool:
    """Return whether that is all the deferred work, and can change no list."""
    return core.pending == core.centrality.pending > 0 and not core.settings.authority_boost


def analysing_links(core: EngineCore) -> SecondThread:
    """Begin a slice of link analysis, for a `with` block that must not change the graph.

    Ranks that the block renders may mix two passes. Their version then changes afterwards.
    """
    thread = SecondThread()
    thread.start(core.centrality.work, BULK_LINK_EDGES)
    return thread
