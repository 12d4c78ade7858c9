"""Which users have been merged into which, and whose events each merged user's edges came from.

Each source has one *target*, that of its latest `merge_user` event. Following the targets leads to
a *root*, which holds the edges of all its sources. In a cycle, the root is the target of the latest
merge. So the roots do not depend on the order in which the merges arrive.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ..events import MergeUser

Merge = tuple[float, str]
"""The time of a source's latest merge, and its target."""


class Merges:
    """The merges of a graph's users, by their ids. Each takes about 400 bytes."""

    SAVED = ("saved_targets", "origins")

    def __init__(self) -> None:
        self._targets: dict[str, Merge] = {}
        self._sources: dict[str, set[str]] = {}
        self.origins: dict[str, dict[str, str]] = {}
        """By root and item, the source whose events alone have joined the two. Those edges leave
        the root again if that source is erased, or is merged into another user."""

    def __bool__(self) -> bool:
        """Return whether any user is merged."""
        return bool(self._targets)

    def __contains__(self, user: str | None) -> bool:
        """Return whether a user is a source or a target."""
        return user in self._targets or user in self._sources

    @property
    def saved_targets(self) -> Mapping[str, Any]:
        """The `Merge` of each source."""
        return self._targets

    @saved_targets.setter
    def saved_targets(self, saved: Mapping[str, Any]) -> None:
        self._targets = {}
        self._sources = {}
        for source, (time, target) in saved.items():
            self.add(source, target, time)

    def users(self) -> set[str]:
        """Return all sources and targets."""
        return self._targets.keys() | self._sources.keys()

    def add(self, source: str, target: str, time: float) -> bool:
        """Merge a source into a target unless a later merge stands. Return whether it is new."""
        if source in self._targets and (time, target) <= self._targets[source]:
            return False
        self._drop(source)
        self._targets[source] = (time, target)
        self._sources.setdefault(target, set()).add(source)
        return True

    def root(self, user: str) -> str:
        """Return the user who holds a user's edges."""
        return self.path(user)[-1]

    def path(self, user: str) -> list[str]:
        """Return a user, their target, that one's target and so on, up to the root."""
        places = {user: 0}
        while user in self._targets:
            _, user = self._targets[user]
            if user in places:
                path = list(places)
                _, root = max(self._targets[member] for member in path[places[user] :])
                return path[: places[root] + 1]
            places[user] = len(places)
        return list(places)

    def events_from(self, user: str) -> Iterator[MergeUser]:
        """Yield the merges that decide a user's root."""
        passed = set()
        while user in self._targets and user not in passed:
            passed.add(user)
            yield self._event(user)
            _, user = self._targets[user]

    def events_into(self, user: str) -> list[MergeUser]:
        """Return the merges that lead to a user, directly or not."""
        return [self._event(source) for source in self.sources_of(user)]

    def sources_of(self, user: str, until: float = float("inf")) -> list[str]:
        """Return the users whom merges up to a time lead to a user, directly or not."""
        found = [user]
        for target in found:
            sources = sorted(self._sources.get(target, set()) - {user})
            found += [source for source in sources if self._targets[source][0] <= until]
        return found[1:]

    def forget(self, users: Collection[str], until: float) -> None:
        """Forget those merges up to a time that have any of some users as their source."""
        for user in users:
            if user in self._targets and self._targets[user][0] <= until:
                self._drop(user)

    def _drop(self, source: str) -> None:
        if source in self._targets:
            _, target = self._targets.pop(source)
            self._sources[target].remove(source)
            if not self._sources[target]:
                del self._sources[target]

    def _event(self, source: str) -> MergeUser:
        time, target = self._targets[source]
        return merge_event(source, target, time)


def merge_event(source: str, target: str, time: float) -> MergeUser:
    """Return the event of a stored merge. Its time is not checked against this machine's clock."""
    event = MergeUser(source=source, target=target)
    event.ts = time
    return event
