"""What a reader does for a user whose profile Redis has lost, until the worker writes it again."""

import logging
import math
import time
from collections.abc import Sequence
from typing import Any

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


class _PublicList(msgspec.Struct):
    items: list[str] = []
    scores: list[float] = []
    namespace: str | None = None


class LostProfiles:
    """Tells new users from those whose profiles Redis has lost, for instance by eviction.

    A user who has any other key is not new, and must not be served what they have seen. They are
    served from their public list alone, and get nothing if that is lost too.

    Args:
        namespace: The reader's namespace, by which it knows its own public lists.
    """

    def __init__(self, namespace: str) -> None:
        self._namespace = namespace
        self._warned_at = -math.inf

    def evidence_of(self, user: str) -> list[tuple[RecordType, Any]]:
        """Return the keys that show whether a user whose profile was not found is new."""
        key = fingerprint(USER, user)
        return [
            # No event can name a user with a lone surrogate, and no key can be sent with one.
            (RecordType.USER_LIST, user.encode(errors="replace").decode()),
            # The profile is read again, since a new user's may have been written meanwhile.
            (RecordType.PROFILE, key),
            *((record_type, key) for record_type in _OTHER_USER_TYPES),
        ]

    def substitute(self, evidence: Sequence[bytes | None]) -> Profile:
        """Return the profile to use, given the values of those keys."""
        public_list, profile, *other_records = evidence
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
