"""What a reader does for a user whose profile Redis has lost, until the worker writes it again."""

import logging
import math
import time
from collections.abc import Sequence
from typing import Protocol

import msgspec
import numpy as np

from ..fingerprints import ITEM_KIND, USER_KIND, fingerprint
from ..ranking.ranker import Ranker
from ..records.formats import CELL, Profile
from ..records.table import RecordType

__all__: list[str] = []

log = logging.getLogger(__name__)

OF_A_USER = (RecordType.PROFILE, RecordType.SAMPLE, RecordType.NEIGHBOURS)
SECONDS_BETWEEN_WARNINGS = 60.0


class Keys(Protocol):
    def fetch(self, wanted: Sequence[tuple[RecordType, int | str]]) -> Sequence[bytes | None]:
        """The values of public or private keys, in one round trip."""


class _PublicList(msgspec.Struct):
    items: list[str] = []
    scores: list[float] = []
    namespace: str | None = None


class RedisRanker(Ranker):
    """A user who has any other key is not new, and must not be served what they have seen.

    They are served from their public list alone, and get nothing if that is lost too.
    """

    def __init__(self, keys: Keys, namespace: str) -> None:
        super().__init__(keys)
        self._keys = keys
        self._namespace = namespace
        self._warned_at = -math.inf

    def _without_profiles(self, users: list[str]) -> list[Profile]:
        wanted: list[tuple[RecordType, int | str]] = []
        for user in users:
            key = fingerprint(USER_KIND, user)
            # No event can name a user with a lone surrogate, and no key can be sent with one.
            wanted.append((RecordType.USER_LIST, user.encode(errors="replace").decode()))
            wanted += [(part, key) for part in OF_A_USER]
        values = self._keys.fetch(wanted)
        size = 1 + len(OF_A_USER)
        return [self._stand_in(*values[at : at + size]) for at in range(0, len(values), size)]

    def _stand_in(
        self, listed: bytes | None, profile: bytes | None, *others: bytes | None
    ) -> Profile:
        """The profile is read again, since a new user's may have been written meanwhile."""
        public = None if profile else self._own_list(listed)
        if profile or not (public or any(others)):
            return Profile.decode(profile)
        if time.monotonic() - self._warned_at > SECONDS_BETWEEN_WARNINGS:
            self._warned_at = time.monotonic()
            log.warning(
                "Redis has lost the history of a user, whose list may be short or empty until a "
                "worker writes it again: check its `maxmemory-policy`"
            )
        public = public or _PublicList()
        keys = (fingerprint(ITEM_KIND, item) for item in public.items)
        ranked = np.array(list(zip(keys, public.scores, strict=False)), CELL)
        return Profile.decode(None)._replace(mass=1.0, ranked=ranked, is_lost=True)

    def _own_list(self, value: bytes | None) -> _PublicList | None:
        """The key may be that of another namespace, whose name overlaps with ours."""
        try:
            found = msgspec.json.decode(value, type=_PublicList) if value else None
        except msgspec.DecodeError:
            return None
        is_ours = found is not None and found.items and found.namespace in (None, self._namespace)
        return found if is_ours else None
