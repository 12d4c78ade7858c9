"""What redis-py raises, as one line that names the cause and holds no password, key or value."""

import re

from redis.exceptions import BusyLoadingError, RedisClusterException, RedisError, ResponseError

from ..errors import FullError, RefusedError, UnavailableError, UnsupportedError
from .clients import Address

__all__: list[str] = []

FAILURES = (RedisError, RedisClusterException, OSError)
MIN_HIDDEN_LENGTH = 4
"""To hide a shorter password would garble words, and so give it away."""


def failure_of(error: Exception, address: Address, namespace: str) -> UnavailableError:
    text = str(error).rpartition("caused error: ")[2].partition("\n")[0]
    opening = f"cannot use Redis at {address.shown}"
    if address.sentinels and text.startswith("No master found"):
        return UnavailableError(f"{opening}: {_why_no_master(text)}")
    if "maxmemory" in text or re.search(r"\bOOM\b", text):
        return FullError(
            f"Redis at {address.shown} is full, and refuses writes: raise its `maxmemory`, "
            "or free some memory"
        )
    if denied := re.search(r"no permissions to run the '([^']+)' command", text):
        return RefusedError(f"{opening}: its user lacks the permission +{denied[1]}")
    if re.search(r"(?i)no permissions to access .*\bkeys?\b", text):
        return RefusedError(f"{opening}: its user lacks the permission ~{namespace}:*")
    cause = text.partition(", with args beginning")[0]
    for secret in address.secrets:
        if len(secret) >= MIN_HIDDEN_LENGTH:
            cause = cause.replace(secret, "***")
    line = f"{opening}: {cause:.200}"
    if re.search(r"(?i)(unknown|unsupported) (sub)?command", cause):
        return UnsupportedError(line)
    is_refusal = isinstance(error, ResponseError | BusyLoadingError)
    return RefusedError(line) if is_refusal else UnavailableError(line)


def _why_no_master(text: str) -> str:
    """redis-py's own text shows the clients of the sentinels, with their options."""
    if denied := re.search(r"no permissions to run the '([^']+)' command", text):
        return f"the sentinels' user lacks the permission +{denied[1]}"
    if "AuthenticationError" in text:
        return "the sentinels need another password: set `redis_sentinel_password`"
    if "certificate" in text.lower():
        return "the certificate of the sentinels, or ours, is not accepted"
    return "no sentinel that answers knows a working master of this name"
