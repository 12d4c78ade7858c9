"""What a publisher checks of Redis before it starts."""

import logging
import time

from ...store.errors import RefusedError
from ...store.redis.connection import Connection
from ...store.redis.writer import Writer
from .outage import Backoff

__all__: list[str] = []

log = logging.getLogger(__name__)


def wait_until_readable(writer: Writer, seconds: float) -> None:
    """Wait for a Redis that is loading its data, or for a right, but not for one that is down.

    Args:
        writer: The connection through which the lease must be readable.
        seconds: How long to go on trying.

    Raises:
        UnavailableError: Redis is down, or still refuses after that time.
    """
    deadline = time.monotonic() + seconds
    backoff = Backoff()
    logged_cause = ""
    while True:
        try:
            writer.lease()
            return
        except RefusedError as error:
            if time.monotonic() >= deadline:
                raise
            if str(error) != logged_cause:
                log.warning("%s; waiting", error)
                logged_cause = str(error)
            time.sleep(backoff.wait())


def warn_of_evictions(connection: Connection) -> None:
    """Log a warning if any server of a connection has a policy that would evict our records.

    They have no expiry, so only the `allkeys` policies do.
    """
    for policy in sorted(connection.eviction_policies()):
        if policy.startswith("allkeys"):
            log.warning(
                "Redis at %s has `maxmemory-policy %s`, and will evict lists once it reaches its "
                "memory limit: set `noeviction`",
                connection.address.shown,
                policy,
            )
