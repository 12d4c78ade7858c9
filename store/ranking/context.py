"""What the stages of a list read: the request, and the records that were fetched for it."""

from collections.abc import Iterator, Mapping

import msgspec

from ..filters.rule_set import RuleSet
from ..records.formats import Profile, Related
from ..records.table import Source
from .recent import RecentViews
from .request import Request
from .routines import NUMPY_ROUTINES, Routines
from .snapshot import Snapshot

__all__: list[str] = []

Scores = Mapping[int, float]
"""A score for each of some items, by the item's fingerprint."""
ScoredItems = Iterator[tuple[int, float]]
"""Items with their scores, best first. They are computed as they are needed."""


class Context(msgspec.Struct, frozen=True, gc=False):
    """One request with its records. No stage changes it."""

    request: Request
    source: Source
    """Where a stage fetches any further records."""
    snapshot: Snapshot
    profile: Profile
    """The profile of the request's user. It is empty if there is no user, or a new one."""
    rules: RuleSet
    """The request's own rules, with those of its scenarios."""
    ineligible: set[int]
    """The items that the user dislikes and, unless they may repeat, those that they have seen."""
    recent: RecentViews
    related: Related | None
    """The labels of the request's item, if it names one."""
    wide_coviews: bytes | None = None
    """That item's `WIDE_COVIEWS` record, if the worker keeps those and the item has one."""
    passed_over: Scores = {}
    """How often the user has passed each item over, as `passed_over.py` counts that."""
    routines: Routines = NUMPY_ROUTINES

    @property
    def has_views(self) -> bool:
        """Whether the user has viewed anything, by their profile or by the request's `recent`."""
        return bool(self.recent.weights) or self.profile.views > 0

    @property
    def seconds_away(self) -> float:
        """The time since the user's last view, which is 0 if the request has recent activity."""
        return 0.0 if self.recent.weights else max(0.0, self.now - self.profile.last_watched)

    @property
    def now(self) -> float:
        """The time to rank at, in Unix seconds: the request's `at`, or else the stream's time."""
        return self.snapshot.head.now if self.request.at is None else self.request.at
