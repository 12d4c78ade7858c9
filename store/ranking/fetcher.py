"""The first round trip of a look-up, which fetches the head together with the records it needs."""

from collections.abc import Sequence
from typing import Protocol

import msgspec

from ..fingerprints import USER, fingerprint
from ..records.dormant import packed_facts
from ..records.entries import UserRecord
from ..records.formats import Profile, Related
from ..records.table import RecordType, Source
from .context import Context
from .passed_over import passed_over_counts
from .recent import RecentViews, weigh_recent
from .request import ListKind, Request
from .routines import NUMPY_ROUTINES
from .scenarios import rules_of
from .snapshot import Snapshot

__all__: list[str] = []

EMPTY_PROFILE = Profile.decode(None)
HEAD = (RecordType.HEAD, 0)
SCENARIOS = (RecordType.SCENARIOS, 0)

_Record = tuple[RecordType, int]
_decode_facts = msgspec.msgpack.Decoder(UserRecord).decode


class MissingProfiles(Protocol):
    """Decides what stands for the profile of a user who has none stored."""

    def evidence_of(self, user: str) -> Sequence[_Record]:
        """Return the records from which that is decided."""

    def substitute(self, evidence: Sequence[bytes | None]) -> Profile:
        """Return the profile to use, given the values of those records."""


class NewUsers:
    """Takes every user without a profile for a new one, as a source that loses no record can."""

    def evidence_of(self, user: str) -> Sequence[_Record]:
        """Return no records."""
        return ()

    def substitute(self, evidence: Sequence[bytes | None]) -> Profile:
        """Return an empty profile."""
        return EMPTY_PROFILE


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
        self.routines = NUMPY_ROUTINES
        """The contexts get these. A process that has numba may put compiled ones here."""

    def latest(self) -> Snapshot | None:
        """Return the current snapshot."""
        (head,) = self._source.fetch([HEAD])
        return self._snapshot_of(head)

    def record(self, record_type: RecordType, key: int) -> tuple[Snapshot | None, bytes | None]:
        """Return the current snapshot, and the stored value of one record."""
        head, value = self._source.fetch([HEAD, (record_type, key)])
        return self._snapshot_of(head), value

    def user_records(self, key: int) -> tuple[Snapshot | None, UserRecord | None, bytes | None]:
        """Return the current snapshot, one user's facts, and their `IMPRESSIONS` record."""
        types = (RecordType.USER_DATA, RecordType.PROFILE, RecordType.IMPRESSIONS)
        head, facts, profile, shown = self._source.fetch([HEAD, *((each, key) for each in types)])
        record = _decode_facts(facts) if facts else packed_facts(Profile.decode(profile))
        return self._snapshot_of(head), record, shown

    def profile(self, user: str) -> tuple[Snapshot | None, Profile]:
        """Return the current snapshot, and one user's profile."""
        snapshot, profiles, _ = self._fetch({user: fingerprint(USER, user)}, [], has_one_trip=False)
        return snapshot, profiles[user]

    def contexts(
        self, requests: Sequence[Request], has_one_trip: bool = False
    ) -> list[Context] | None:
        """Return each request with its records, or None while nothing is published.

        Args:
            requests: The requests.
            has_one_trip: Whether to fetch at once what only a user without a profile needs.

        Raises:
            RuleError: A scenario is unknown, or does not fit a request's `params`.
        """
        users: dict[str, int] = {}
        others: list[_Record] = []
        for request in requests:
            if request.user is not None and request.user not in users:
                users[request.user] = fingerprint(USER, request.user)
                others.append((RecordType.IMPRESSIONS, users[request.user]))
            if request.item is not None:
                others += [
                    (RecordType.RELATED, request.item),
                    (RecordType.WIDE_COVIEWS, request.item),
                ]
            if request.scenario and SCENARIOS not in others:
                others.append(SCENARIOS)
        snapshot, profiles, values = self._fetch(users, others, has_one_trip)
        if snapshot is None:
            return None
        impressions = {user: values[RecordType.IMPRESSIONS, key] for user, key in users.items()}
        return [
            self._context(request, snapshot, profiles, impressions, values) for request in requests
        ]

    def forget(self) -> None:
        """Drop the snapshot and its caches, so that the next look-up starts cold."""
        self._snapshot = None

    def _context(
        self,
        request: Request,
        snapshot: Snapshot,
        profiles: dict[str, Profile],
        impressions: dict[str, bytes | None],
        values: dict[_Record, bytes | None],
    ) -> Context:
        profile = EMPTY_PROFILE if request.user is None else profiles[request.user]
        rules = rules_of(request, values.get(SCENARIOS))
        item = request.item
        anchor = item if request.kind is ListKind.RECOMMEND else None
        recent = weigh_recent(request.recent, anchor, profile, snapshot.head)
        ineligible = _ineligible(profile, recent, bool(rules.repeats))
        related = None if item is None else Related.decode(values[RecordType.RELATED, item])
        coviews = None if item is None else values[RecordType.WIDE_COVIEWS, item]
        shown = None if request.user is None else impressions[request.user]
        passed_over = passed_over_counts(shown, profile, snapshot.head, request.at) if shown else {}
        return Context(
            request,
            self._source,
            snapshot,
            profile,
            rules,
            ineligible,
            recent,
            related,
            coviews,
            passed_over,
            self.routines,
        )

    def _fetch(
        self, users: dict[str, int], others: list[_Record], has_one_trip: bool
    ) -> tuple[Snapshot | None, dict[str, Profile], dict[_Record, bytes | None]]:
        """Return the snapshot, each user's profile, and the values of some other records."""
        keys = {user: (RecordType.PROFILE, key) for user, key in users.items()}
        wanted = [HEAD, *keys.values(), *others]
        evidence_of = self._missing_profiles.evidence_of
        if has_one_trip:
            wanted += [record for user in keys for record in evidence_of(user)]
        values = dict(zip(wanted, self._source.fetch(wanted), strict=True))
        profiles = {user: Profile.decode(values[key]) for user, key in keys.items()}
        missing = [user for user, key in keys.items() if values[key] is None]
        if missing and values[HEAD]:
            wanted = [record for user in missing for record in evidence_of(user)]
            if wanted and not has_one_trip:
                values.update(zip(wanted, self._source.fetch(wanted), strict=True))
            for user in missing:
                evidence = [values[record] for record in evidence_of(user)]
                profiles[user] = self._missing_profiles.substitute(evidence)
        return self._snapshot_of(values[HEAD]), profiles, values

    def _snapshot_of(self, head: bytes | None) -> Snapshot | None:
        snapshot = self._snapshot
        if head is None:
            snapshot = None
        elif snapshot is None or snapshot.encoded_head != head:
            snapshot = Snapshot(self._source, head, snapshot, self._sample_seconds)
        self._snapshot = snapshot
        return snapshot


def _ineligible(profile: Profile, recent: RecentViews, repeats: bool) -> set[int]:
    """Return the items that a user dislikes and, without `repeats`, those that they have seen."""
    if repeats:
        return {*profile.disliked(), *recent.disliked}
    return {*profile.history["key"].tolist(), *recent.seen}
