"""The settings of `incremental/adsorption`: the random walk, and how its labels are updated."""

from typing import Annotated

from msgspec import Meta

from ..errors import SettingsError
from .group import Amount, CountOrZero, PositiveShare, SettingsGroup, Share, Threshold, Width

__all__: list[str] = []


class AdsorptionSettings(SettingsGroup):
    """The probabilities of Adsorption's walk, and how much work keeps its labels current."""

    __slots__ = ()
    _changeable = frozenset(
        {"popularity_damping", "freshness_half_life", "authority_boost", "budget"}
    )

    injection: PositiveShare = 0.1
    """The probability that a walk at an item stops and takes that item's label."""
    item_continuation: Share = 0.85
    """The probability that a walk at an item goes on. What is left is abandonment."""
    user_continuation: Share = 0.95
    """The probability that a walk at a user goes on."""
    tag_continuation: Share = 0.8
    """The probability that a walk at a tag goes on."""
    recency: PositiveShare = 0.75
    """In a user's walk, each watch weighs this much of the next newer one."""
    watch_share: Amount = 1.0
    """The share of watches in the walk from a user."""
    viewer_share: Amount = 0.1
    """The share of viewers in the walk from an item."""
    viewer_window: CountOrZero = 16
    """How many of an item's latest viewers a walk may step to. With 0 it may step to all."""
    coview_share: Amount = 1.0
    """The share of co-views in the walk from an item."""
    tag_share: Amount = 0.2
    """The share of tags in the walk from a user or an item."""
    link_share: Amount = 0.3
    """The share of `link` edges in the walk from any node."""
    coview_prior: Amount = 2.0
    """Weight added to each co-view row and abandoned, so that thin rows yield to the trend."""
    popularity_damping: Annotated[float, Meta(ge=0, le=4)] = 0.0
    """Injection is scaled by the item's number of viewers to the power of minus this."""
    freshness_half_life: Amount = 0.0
    """The seconds of an item's age in which its injection halves. With 0, age does not count."""
    authority_boost: Annotated[float, Meta(ge=0, le=4)] = 0.0
    """Injection is scaled by the item's HITS authority, over the greatest, to this power."""

    labels: Width = 64
    """The most labels that a node keeps. An item with few edges keeps fewer."""
    viewer_labels: Annotated[int, Meta(ge=0, le=4096)] = 16
    """The most labels of a user without friends, whose labels only items read. With 0, every user
    and item keeps `labels`."""
    radius: Annotated[int, Meta(ge=0, le=100)] = 2
    """How many hops from its events a batch may recompute. The rest waits for idle time."""
    drift: Threshold = 0.1
    """A batch recomputes a node whose inputs have changed by this much."""
    settled_drift: Threshold = 0.01
    """Idle time recomputes nodes until none has drifted by this much."""
    budget: CountOrZero = 100
    """The work per event, in edges read, that a batch may spend beyond its own users."""

    def _check(self) -> None:
        if self.injection + self.item_continuation > 1 + 1e-9:
            raise SettingsError("`injection` and `item_continuation` add up to more than 1")
        if self.settled_drift > self.drift:
            raise SettingsError("`settled_drift` must not be above `drift`")
