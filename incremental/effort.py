"""How much of the models a batch keeps current, and how what it has left is made up for.

Whatever the effort, a batch gives the same facts, trend and counts of feedback. The work that it
leaves waits in the models' own queues, so it counts as pending and a checkpoint holds it.
"""

from enum import Enum

from ..store.kernels.arrays import Array
from .adsorption import Adsorption
from .adsorption.queue import REQUIRED, URGENT_SHARED
from .learning.sampling import ExampleSampler
from .wide_coviews import WideCoviews

__all__: list[str] = []

TRAINED_EXAMPLES = 10_000
"""A backlog aims to give the ranker this many examples. More add next to nothing to its hits."""
ANALYSIS_SHARE = 0.05
"""In a backlog, topics and link analysis get this share of their budget, so that neither stops."""
REFRESH_EVENTS_PER_SLICE = 20
"""After signals have been skipped, this many events pay for one more slice of refreshing them."""
REFRESH_BUDGET = 50_000
"""In such a slice, Adsorption may read this many edges."""


class BatchEffort(Enum):
    """What a batch keeps current, beyond the graph and the trend."""

    FULL = "full"
    """Every model gets its whole budget."""
    LEARNING = "learning"
    """Topics and link analysis mostly wait, and the ranker trains on a second thread."""
    FACTS = "facts"
    """Labels and wide co-views wait too, so no watch is predicted or trained on."""


class SkippedSignals:
    """Lets the labels and the wide co-views fall behind, and refreshes them a slice at a time.

    Args:
        adsorption: The labels.
        wide_coviews: The wide co-views, if the ranker is on.
        sampler: It chooses the watches that are predicted from those.
    """

    def __init__(
        self,
        adsorption: Adsorption,
        wide_coviews: WideCoviews | None,
        sampler: ExampleSampler,
    ) -> None:
        self._adsorption = adsorption
        self._wide_coviews = wide_coviews
        self._sampler = sampler
        self._has_skipped = False

    @property
    def are_stale(self) -> bool:
        """Whether urgent work is left from skipped batches, as it may be in a restored state."""
        return self._has_skipped or self._adsorption.space.queue.holds(REQUIRED, REQUIRED)

    def skip(self) -> None:
        """Take note that the next batch is applied without them."""
        if not self._has_skipped:
            self._sampler.forget_all()
        self._has_skipped = True

    def refresh(self) -> Array | None:
        """Do a slice of the urgent work, and return the recomputed nodes, or None at its end."""
        if self._adsorption.space.queue.holds(URGENT_SHARED, REQUIRED):
            self._has_skipped = True
            return self._adsorption.work(REFRESH_BUDGET)
        if self._wide_coviews and self._wide_coviews.rows.urgent.size:
            self._wide_coviews.work()
            return self._adsorption.space.labels.recomputed.take()
        self._has_skipped = False
        self._sampler.note_gap()
        return None
