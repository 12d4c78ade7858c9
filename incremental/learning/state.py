"""All that the learned ranker keeps beside the graph: its signals, and its model."""

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.kernels.arrays import Array
from ...store.ranking.learned.inputs import row_of_signal
from ...store.ranking.learned.network import Network
from ..adsorption import Adsorption
from ..trend import Trend
from ..trend.scales import TrendScales
from ..wide_coviews import WideCoviews
from .coverage import CoverageControl
from .training import Trainer
from .watch_rates import WatchRateLearner


class RankerState:
    """What an engine has only if it ranks with a learned model.

    Args:
        graph: The graph. Pass each batch's changes to `update`.
        adsorption: Its labels.
        trend: Its trend, which must be updated before this.
        is_trained: Whether the model is trained here. If not, another shard trains it, and this
            one only keeps its share of the signals.
    """

    SAVED = ("wide_coviews", "trend_scales", "trainer", "coverage")

    def __init__(
        self, graph: Graph, adsorption: Adsorption, trend: Trend, is_trained: bool = True
    ) -> None:
        self.is_trained = is_trained
        self.wide_coviews = WideCoviews(graph, adsorption)
        self.trend_scales = TrendScales(graph, trend)
        self.trainer = Trainer()
        self.coverage = CoverageControl()
        self.watch_rates = WatchRateLearner(graph)
        """It is saved apart from the rest, since the graph could not give it back."""
        self.version = 0
        """It changes whenever the model or the trend may have."""

    def weights(self) -> Array:
        """Return the parameters that readers get: the trained ones, with popularity damped."""
        weights = self.trainer.trained.copy()
        Network.of(weights).linear[row_of_signal("viewers")] -= self.coverage.damping
        return weights

    def update(self, changes: Changes, events: int) -> Array:
        """Follow a batch of some events, and return the items whose wide co-views have changed."""
        self.version += bool(events or len(changes.nodes))
        self.trend_scales.update(changes.views)
        self.watch_rates.note_views(changes.views, are_of_batch=events > 0)
        return self.wide_coviews.update(changes, events)

    def start_afresh(self) -> None:
        """Compute the signals from a graph that was restored without them."""
        self.trend_scales.start_afresh()
        self.wide_coviews.start_afresh()
