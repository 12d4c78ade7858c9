"""The temporary core in which `Relearning` replays the stored facts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from msgspec.structs import replace

from ..store.events import Event
from ..store.settings import Settings
from .learning.learner import OnlineLearner
from .trend.weights import TrendWeights

if TYPE_CHECKING:
    from .core import EngineCore

__all__: list[str] = []

REPLAY_ROOM = 4
"""The core that replays late history has this many times the `batch_size`. A replay runs in spare
time, and a batch that is far from full gives the ranker more examples."""


class ReplayLearner:
    """Learns the trend's weights from replayed events, in a core that keeps nothing else.

    Args:
        settings: The settings of the core whose facts are replayed.
        learner: That core's learner. If its model is young, the replay trains one for it too.
        new_core: It builds the core for the replay, from settings with the rest turned off.
    """

    def __init__(
        self, settings: Settings, learner: OnlineLearner, new_core: Callable[[Settings], EngineCore]
    ) -> None:
        self._learner = learner
        trains = learner.has_young_model
        reduced = replace(
            settings,
            clustering="off",
            retention=0,
            text_links=0,
            new_for=0,
            catalogue_only=False,
            scenario="",
            ranker="learned" if trains else "off",
            batch_size=REPLAY_ROOM * settings.batch_size,
        )
        self._core = new_core(reduced)

    def learn(self, events: Iterable[Event], half_life: float) -> TrendWeights:
        """Apply a batch under a half-life of the trend, and return what has been learnt so far."""
        self._core.trend.follow(half_life)
        self._core.apply(events)
        return self._core.trend.trend_weights

    def finish(self) -> None:
        """Hand over the model that the replay has trained, if any."""
        self._learner.adopt(self._core.learner)
