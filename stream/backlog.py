"""How the batches of a backlog are applied, given how much of it is left.

The ranker and the trend's weights remember only their latest examples, and no list is read until
the end. So the early part of a long backlog needs only its facts. The last part is applied as a
live worker would, in batches that are small enough to train a young model.

A shard applies all of a backlog as facts, since the other shards' counts would lie in its future or
far in its past. If most of its watches are the backlog's, it then learns from its stored facts.
"""

from ..incremental.core import EngineCore
from ..incremental.effort import BatchEffort

__all__: list[str] = []

LEARNED_WATCHES = 80_000
LEARNED_SHARE = 0.05
"""This share of a backlog's watches is learnt from, at its end, and at least `LEARNED_WATCHES`."""
LEARNING_COST = 7
"""A watch that is learnt from takes about this many times as long as an earlier one."""
EXAMPLES_PER_BATCH = 60
"""A batch that is far from full gives the ranker about this many examples."""
MAX_LEARNED_BATCHES = 300
SMALLEST_BATCH = 250
"""To train a young model, batches shrink down to this many events, or until there are
`MAX_LEARNED_BATCHES` of them."""


class Backlog:
    """Sets a core's effort, and the size of its batches, for each part of a backlog.

    Args:
        core: The core that the backlog is applied to.
        size: The number of its messages, or of its watches if it comes from files.
    """

    def __init__(self, core: EngineCore, size: int) -> None:
        self._core = core
        self.left = size
        """This much of `size` has yet to be applied."""
        self._done = 0
        self._watches = 0
        self._watches_before_learning = 0
        self._has_skipped = False
        self._is_of_shard = core.renderer.shard.count > 1
        core.effort = BatchEffort.FACTS if self._is_of_shard else BatchEffort.LEARNING

    @property
    def batch_size(self) -> int:
        """Return the most events that the next batch should have."""
        largest = self._core.settings.batch_size
        batches = self._core.learner_shortfall // EXAMPLES_PER_BATCH
        if self._core.effort is BatchEffort.FACTS or not batches:
            return largest
        learned = self._watches - self._watches_before_learning + self._watches_left
        smallest = max(SMALLEST_BATCH, learned / MAX_LEARNED_BATCHES)
        return int(min(max(smallest, self._watches_left / batches), largest))

    @property
    def extra_work(self) -> float:
        """Return how many early watches would take as long as the learning that is left adds."""
        return (LEARNING_COST - 1) * min(self._watches_left, self._watches_to_learn)

    @property
    def is_of_new_shard(self) -> bool:
        """Return whether the core is a shard's, and has most of its watches from this backlog."""
        return self._is_of_shard and 2 * self._watches > self._core.graph.watch_count

    def note_batch(self, done: int, watches: int) -> None:
        """Take note of a batch that had some watches, and made up `done` of the backlog's size."""
        core = self._core
        self.left = max(0, self.left - done)
        self._done += done
        self._watches += watches
        if core.effort is BatchEffort.FACTS:
            self._watches_before_learning = self._watches
        elif self._has_skipped:
            return
        is_early = self._is_of_shard or self._watches_left > self._watches_to_learn
        core.effort = BatchEffort.FACTS if is_early else BatchEffort.LEARNING
        self._has_skipped |= is_early

    def end(self) -> None:
        """Give the core its full effort again.

        If the backlog has ended with far fewer watches than were expected, a young model has missed
        its training. It then learns from the stored facts, as it does after a late backfill.
        """
        core = self._core
        core.effort = BatchEffort.FULL
        learned = self._watches - self._watches_before_learning
        has_missed_training = self._has_skipped and learned < LEARNED_WATCHES / 4
        if self.is_of_new_shard or (has_missed_training and core.learner_shortfall):
            core.relearning.relearn_all()

    @property
    def _watches_to_learn(self) -> float:
        if self._is_of_shard:
            return 0
        return max(LEARNED_WATCHES, LEARNED_SHARE * (self._watches + self._watches_left))

    @property
    def _watches_left(self) -> float:
        """Return an estimate, by the share of watches in what has been applied."""
        return self.left * self._watches / self._done if self._done else self.left
