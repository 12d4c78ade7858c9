"""The recommender in one process: events in, lists out."""

from collections.abc import Iterable, Mapping

from ..store.errors import SettingsError
from ..store.events import Event
from ..store.ranking import arguments
from ..store.ranking.arguments import Id
from ..store.ranking.ranker import Ranker
from ..store.records.formats import Ranks
from ..store.records.status import Status
from ..store.settings import Settings
from .core import EngineCore
from .topics.metrics import Quality

__all__ = ["Engine"]


class Engine(Ranker):
    """Applies events to the graph and ranks as a `Reader` would, with no servers.

    Give it a preset and any settings to change, as in `Engine("adsorption-d", labels=100)`, or
    ready `settings`. Use it from one thread at a time.

    Args:
        preset: The name of the preset to start from, which is "default" if it is left out.
        settings: Complete settings, in place of a preset and single settings.
        **overrides: The single settings to change, by name.

    Raises:
        SettingsError: A setting is unknown or invalid, or `settings` came with other arguments.
    """

    def __init__(
        self, preset: str | None = None, *, settings: Settings | None = None, **overrides: object
    ) -> None:
        if settings and (preset or overrides):
            raise SettingsError("give either `settings`, or a preset and single settings")
        self.settings = settings or Settings.of(preset or "default", **overrides)
        self._core = EngineCore(self.settings)
        super().__init__(self._core.renderer)

    @property
    def pending(self) -> int:
        """Return how much deferred work `settle` would start with."""
        return self._core.pending

    @property
    def recomputations(self) -> int:
        """Return how many times a node's labels have been computed."""
        return self._core.adsorption.recomputations

    def apply(self, events: Iterable[Mapping[str, object] | Event]) -> None:
        """Apply one batch, refresh its users, and update its neighbourhood within the budget.

        Args:
            events: The batch, as events or as the fields of their JSON.

        Raises:
            InvalidEventError: An event is invalid. The error names it, and none of the batch has
                been applied.
        """
        self._core.apply(events)

    def work(self) -> None:
        """Do a millisecond or two of deferred work."""
        self._core.work()

    def settle(self) -> None:
        """Finish all deferred work."""
        self._core.settle()

    def status(self) -> Status:
        """Return the counts of the graph, and what has been learnt from the stream."""
        return self._core.status()

    def exact_pagerank(
        self, *, users: Iterable[Id] = (), items: Iterable[Id] = (), tags: Iterable[Id] = ()
    ) -> Ranks:
        """Return the PageRank of every node, run to convergence on the whole graph as it is now.

        As in `pagerank`, the walk teleports only to the given nodes, if there are any.

        Args:
            users: The ids of users to teleport to.
            items: The ids of items to teleport to.
            tags: The tags to teleport to.
        """
        from .centrality.matrix import Matrix  # SciPy is slow to load.

        start = arguments.nodes(users, items, tags) or None
        return Matrix.of(self._core.graph).pagerank(self.settings.pagerank_restart, start)

    def exact_hits(self) -> Ranks:
        """Return every user's and item's HITS score, run to convergence on the graph as it is."""
        from .centrality.matrix import Matrix

        return Matrix.of(self._core.graph).hits()

    def topic_quality(self, t: int = 3, *, refined: bool = True) -> Quality:
        """Return the topics' density, conductance, coherence(t) and coverage.

        Args:
            t: How many of a topic's most frequent terms count towards its coherence.
            refined: If false, measure the local clusters, before they are split and merged.
        """
        return self._core.topics.quality(refined, t)
