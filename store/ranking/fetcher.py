"""The first round trip of a look-up, which fetches the head together with the records it needs."""

from collections.abc import Callable, Sequence

from ..fingerprints import USER, fingerprint
from ..records.formats import Profile, Related
from ..records.table import RecordType, Source
from .context import Context
from .recent import weigh_recent
from .request import Request
from .snapshot import Snapshot

__all__: list[str] = []

EMPTY_PROFILE = Profile.decode(None)
HEAD = (RecordType.HEAD, 0)

MissingProfiles = Callable[[list[str]], list[Profile]]
"""A function that returns what stands for the profiles of users who have none stored."""


def as_new_users(users: list[str]) -> list[Profile]:
    """Return an empty profile for each user. That is right for a source that loses no record."""
    return [EMPTY_PROFILE] * len(users)


class Fetcher:
    """Keeps the snapshot of the latest head. A snapshot is None while nothing is published.

    Args:
        source: Where records are fetched.
        sample_seconds: How long cached samples may outlive a head while the worker is busy.
        missing_profiles: What to use for users who have no stored profile.
    """

    def __init__(
        self, source: Source, sample_seconds: float, missing_profiles: MissingProfiles
    ) -> None:
        self._source = source
        self._sample_seconds = sample_seconds
        self._missing_profiles = missing_profiles
        self._snapshot: Snapshot | None = None

    def latest(self) -> Snapshot | None:
        """Return the current snapshot."""
        (head,) = self._source.fetch([HEAD])
        return self._snapshot_of(head)

    def record(self, record_type: RecordType, key: int) -> tuple[Snapshot | None, bytes | None]:
        """Return the current snapshot, and the stored value of one record."""
        head, value = self._source.fetch([HEAD, (record_type, key)])
        return self._snapshot_of(head), value

    def profile(self, user: str) -> tuple[Snapshot | None, Profile]:
        """Return the current snapshot, and one user's profile."""
        snapshot, profiles, _ = self._fetch([user], [])
        return snapshot, profiles[user]

    def contexts(self, requests: Sequence[Request]) -> list[Context] | None:
        """Return each request with its records, or None while nothing is published."""
        users = [request.user for request in requests if request.user is not None]
        items = [request.item for request in requests if request.item is not None]
        snapshot, profiles, item_values = self._fetch(users, items)
        if snapshot is None:
            return None
        next_item_value = iter(item_values).__next__
        contexts = []
        for request in requests:
            profile = EMPTY_PROFILE if request.user is None else profiles[request.user]
            related = None if request.item is None else Related.decode(next_item_value())
            coviews = None if request.item is None else next_item_value()
            history = set(profile.history["key"].tolist()) if len(profile.history) else set()
            recent = weigh_recent(request.recent, history, snapshot.head)
            contexts.append(
                Context(request, self._source, snapshot, profile, history, recent, related, coviews)
            )
        return contexts

    def forget(self) -> None:
        """Drop the snapshot and its caches, so that the next look-up starts cold."""
        self._snapshot = None

    def _fetch(
        self, users: list[str], items: list[int]
    ) -> tuple[Snapshot | None, dict[str, Profile], list[bytes | None]]:
        """Return the snapshot, each user's profile, and each item's labels and wide co-views."""
        wanted = [HEAD]
        for user in users:
            wanted.append((RecordType.PROFILE, fingerprint(USER, user)))
        for item in items:
            wanted += [(RecordType.RELATED, item), (RecordType.WIDE_COVIEWS, item)]
        head, *values = self._source.fetch(wanted)
        profiles = {}
        missing = []
        for user, value in zip(users, values, strict=False):
            if value is None:
                missing.append(user)
            else:
                profiles[user] = Profile.decode(value)
        if missing:
            substitutes = self._missing_profiles(missing) if head else as_new_users(missing)
            profiles.update(zip(missing, substitutes, strict=True))
        return self._snapshot_of(head), profiles, values[len(users) :]

    def _snapshot_of(self, head: bytes | None) -> Snapshot | None:
        snapshot = self._snapshot
        if head is None:
            snapshot = None
        elif snapshot is None or snapshot.encoded_head != head:
            snapshot = Snapshot(self._source, head, snapshot, self._sample_seconds)
        self._snapshot = snapshot
        return snapshot
