"""What a reader does for a user whose profile Redis has lost, until the worker writes it again."""

import logging
import math
import time
from collections.abc import Sequence
from typing import Protocol

import msgspec
import numpy as np

from ..fingerprints import ITEM, USER, fingerprint
from ..ranking.fetcher import EMPTY_PROFILE
from ..records.formats import CELL, Profile
from ..records.table import RecordType, private_types_of

__all__: list[str] = []

log = logging.getLogger(__name__)

SECONDS_BETWEEN_WARNINGS = 60.0

_OTHER_USER_TYPES = tuple(
    record_type for record_type in private_types_of(USER) if record_type is not RecordType.PROFILE
)


class KeySource(Protocol):
    """A source of records that has the public ones too."""

    def fetch(self, wanted: Sequence[tuple[RecordType, int | str]]) -> Sequence[bytes | None]:
        """Return the value of each record, or None if there is none, in one round trip."""


class _PublicList(msgspec.Struct):
    items: list[str] = []
    scores: list[float] = []
    namespace: str | None = None


class LostProfiles:
    """Tells new users from those whose profiles Redis has lost, for instance by eviction.

    A user who has any other key is not new, and must not be served what they have seen. They are
    served from their public list alone, and get nothing if that is lost too.

    Args:
        source: Where the user's other keys are fetched.
        namespace: The reader's namespace, by which it knows its own public lists.
    """

    def __init__(self, source: KeySource, namespace: str) -> None:
        self._source = source
        self._namespace = namespace
        self._warned_at = -math.inf

    def substitutes(self, users: list[str]) -> list[Profile]:
        """Return a profile to use for each of some users whose own was not found."""
        wanted: list[tuple[RecordType, int | str]] = []
        for user in users:
            key = fingerprint(USER, user)
            # No event can name a user with a lone surrogate, and no key can be sent with one.
            wanted.append((RecordType.USER_LIST, user.encode(errors="replace").decode()))
            # The profile is read again, since a new user's may have been written meanwhile.
            wanted.append((RecordType.PROFILE, key))
            wanted += [(record_type, key) for record_type in _OTHER_USER_TYPES]
        values = self._source.fetch(wanted)
        per_user = 2 + len(_OTHER_USER_TYPES)
        starts = range(0, len(values), per_user)
        return [self._substitute(*values[start : start + per_user]) for start in starts]

    def _substitute(
        self, public_list: bytes | None, profile: bytes | None, *other_records: bytes | None
    ) -> Profile:
        if profile:
            return Profile.decode(profile)
        listed = self._own_list(public_list)
        if not (listed or any(other_records)):
            return EMPTY_PROFILE
        self._warn()
        listed = listed or _PublicList()
        keys = (fingerprint(ITEM, item) for item in listed.items)
        ranked = np.array(list(zip(keys, listed.scores, strict=False)), CELL)
        return EMPTY_PROFILE._replace(mass=1.0, ranked=ranked, is_lost=True)

    def _own_list(self, value: bytes | None) -> _PublicList | None:
        """Decode a public list, unless it is empty or that of a namespace that overlaps ours."""
        if not value:
            return None
        try:
            listed = msgspec.json.decode(value, type=_PublicList)
        except msgspec.DecodeError:
            return None
        return listed if listed.items and listed.namespace in (None, self._namespace) else None

    def _warn(self) -> None:
        if time.monotonic() - self._warned_at > SECONDS_BETWEEN_WARNINGS:
            self._warned_at = time.monotonic()
            log.warning(
                "Redis has lost the history of a user, whose list may be short or empty until a "
                "worker writes it again: check its `maxmemory-policy`"
            )
