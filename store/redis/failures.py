"""Turns redis-py's errors into one line that names the cause, with no password, key or value."""

import re

from redis.exceptions import BusyLoadingError, RedisClusterException, RedisError, ResponseError

from ..errors import FullError, RefusedError, UnavailableError, UnsupportedError
from .address import Address

__all__: list[str] = []

REDIS_ERRORS = (RedisError, RedisClusterException, OSError)
"""A call to redis-py may raise any of these."""
MIN_HIDDEN_LENGTH = 4
"""To hide a shorter password would garble words, and so give it away."""

_DENIED_COMMAND = re.compile(r"no permissions to run the '([^']+)' command")


def translate_error(error: Exception, address: Address, namespace: str) -> UnavailableError:
    """Return the error to raise in place of one of redis-py's.

    Args:
        error: One of `REDIS_ERRORS`.
        address: The server, which the message names. Its passwords are hidden.
        namespace: The prefix of the keys, which the message names if the user may not use them.

    Returns:
        A `FullError`, an `UnsupportedError` or another `RefusedError` if the server has answered,
        and else a plain `UnavailableError`.
    """
    # The error of a pipeline begins with the failed command, and so with its key and value.
    without_command = str(error).rpartition("caused error: ")[2]
    text = without_command.partition("\n")[0]
    opening = f"cannot use Redis at {address.shown}"
    if address.sentinels and text.startswith("No master found"):
        return UnavailableError(f"{opening}: {_why_no_master(text)}")
    if "maxmemory" in text or re.search(r"\bOOM\b", text):
        return FullError(
            f"Redis at {address.shown} is full, and refuses writes: raise its `maxmemory`, "
            "or free some memory"
        )
    if denied := _DENIED_COMMAND.search(text):
        return RefusedError(f"{opening}: its user lacks the permission +{denied[1]}")
    if re.search(r"(?i)no permissions to access .*\bkeys?\b", text):
        return RefusedError(f"{opening}: its user lacks the permission ~{namespace}:*")
    cause = text.partition(", with args beginning")[0]
    for secret in address.secrets:
        if len(secret) >= MIN_HIDDEN_LENGTH:
            cause = cause.replace(secret, "***")
    message = f"{opening}: {cause:.200}"
    if re.search(r"(?i)(unknown|unsupported) (sub)?command", cause):
        return UnsupportedError(message)
    is_refusal = isinstance(error, ResponseError | BusyLoadingError)
    return RefusedError(message) if is_refusal else UnavailableError(message)


def _why_no_master(text: str) -> str:
    """Return the cause in our words, since redis-py's text shows the sentinels' options."""
    if denied := _DENIED_COMMAND.search(text):
        return f"the sentinels' user lacks the permission +{denied[1]}"
    if "AuthenticationError" in text:
        return "the sentinels need another password: set `redis_sentinel_password`"
    if "certificate" in text.lower():
        return "the certificate of the sentinels, or ours, is not accepted"
    return "no sentinel that answers knows a working master of this name"
