"""Keeps erased users out of the files and the sample, which `up` sends again at every start.

The state refuses only events that are older than the erasure. But a row with no time is stamped
when it is sent, and the sample always ends at the present.
"""

import logging
import math
import secrets
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ...store.events import EraseUser, Event
from ...store.fingerprints import USER, fingerprint
from ...store.graph.erasures import KEY_BYTES, Erasures, keyed_hash
from .lines import SyncedLines

__all__: list[str] = []

log = logging.getLogger(__name__)


class ErasedUsers:
    """The users who have been erased, and when, in a file that names none of them.

    Each line of the file has a random key, a user's hash under that key, and the erasure's time.

    Args:
        path: The file, which is read now if it exists, and made at the first erasure.
    """

    def __init__(self, path: Path) -> None:
        self._file = SyncedLines(path)
        self._erasures = Erasures()
        self._key = secrets.token_bytes(KEY_BYTES)
        for line in self._file.read():
            try:
                key, user_hash, time = line.decode().split()
                self._erasures.merge(bytes.fromhex(key), {bytes.fromhex(user_hash): float(time)})
            except ValueError:
                log.warning("a line of %s is damaged, and is not used", path)
            else:
                self._key = bytes.fromhex(key)  # each further key would cost a hash for each event

    def add(self, events: Sequence[Event]) -> None:
        """Write to the file those of the events that erase a user and have a time."""
        erased_at: dict[bytes, float] = {}
        for event in events:
            if isinstance(event, EraseUser) and event.ts is not None:
                user_hash = keyed_hash(self._key, fingerprint(USER, event.user))
                erased_at[user_hash] = max(event.ts, erased_at.get(user_hash, event.ts))
        if erased_at:
            self._file.append(
                f"{self._key.hex()} {user_hash.hex()} {time!r}".encode()
                for user_hash, time in erased_at.items()
            )
            self._erasures.merge(self._key, erased_at)

    def includes(self, user: str) -> bool:
        """Return whether the user with this id has been erased."""
        return self._time_of(user) > -math.inf

    def left_out_of(self, events: Iterable[Event], *, made_up: bool = False) -> Iterator[Event]:
        """Yield the events, without those that name an erased user.

        Args:
            events: The events of a file or of the sample. One that is dated after the erasure
                stays.
            made_up: Whether the events' times are invented, so that even a later one is left out.
        """
        if not self._erasures:
            yield from events
            return
        left_out = 0
        for event in events:
            erased_at = max(map(self._time_of, event.named_users()), default=-math.inf)
            is_later = not made_up and event.ts is not None and event.ts > erased_at
            if erased_at == -math.inf or is_later:
                yield event
            else:
                left_out += 1
        if left_out:
            log.info("left out %s events of users who were erased", f"{left_out:,}")

    def _time_of(self, user: str) -> float:
        """Return when the user was last erased, or minus infinity."""
        return self._erasures.time_of(fingerprint(USER, user))
