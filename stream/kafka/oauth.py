"""Gets and renews the tokens for OAUTHBEARER, which all of a process's connections share."""

import asyncio
import base64
import functools
import inspect
import json
import logging
import math
import pkgutil
import re
import threading
import time
import traceback
from collections.abc import Callable
from datetime import datetime
from typing import Any

from ...store.errors import RipplerecError, SettingsError, UnavailableError
from ...store.settings.kafka import KafkaSecuritySettings
from .token_endpoint import Grant, TokenEndpoint

__all__: list[str] = []

log = logging.getLogger(__name__)

RENEWAL_SHARE = 0.7
"""A token is renewed after this share of its life. kafka-python signs in again after 0.85."""
UNKNOWN_LIFETIME = 60.0
"""A token whose expiry is unknown is kept for this many seconds."""
MIN_LIFETIME = 1.0
"""A token that seems expired is tried for this many seconds, as its issuer's clock may differ."""
MAX_FUNCTION_LIFETIME = 600.0
"""The expiry that a function gives is trusted up to this many seconds. Some are a time zone off."""
RENEWAL_WAIT_SECONDS = 0.5
"""A connection waits this long for a new token while the old one is valid."""
RETRY_SECONDS = 1.0
"""After a failure, no token is requested for this long."""
ABANDON_SECONDS = 30.0
"""After this long, a request for a token that has not returned does not keep us from another."""


class TokenCache:
    """Keeps one token, and renews it in a thread of its own, so that each wait has a bound.

    Args:
        source: What messages call the place that tokens come from.
        fetch: Gets a new token. It may block, or raise.
    """

    def __init__(self, source: str, fetch: Callable[[], Grant]) -> None:
        self._source = source
        self._fetch = fetch
        self._changed = threading.Condition()
        self._token = ""
        self._expires_at = -math.inf
        self._fetch_at = -math.inf
        self._is_fetching = False
        self._failure = ""

    def token(self, seconds: float) -> str:
        """Return a token that has not expired, and start its renewal if that is due.

        Args:
            seconds: The longest wait for a new token when there is no valid one.

        Raises:
            UnavailableError: The source has failed, or has not answered in time.
        """
        with self._changed:
            if time.monotonic() >= self._fetch_at:
                self._fetch_at = time.monotonic() + ABANDON_SECONDS
                self._is_fetching = True
                threading.Thread(target=self._renew, name="ripplerec-token", daemon=True).start()
                self._changed.wait_for(lambda: not self._is_fetching, RENEWAL_WAIT_SECONDS)
            self._changed.wait_for(lambda: self._is_valid or not self._is_fetching, seconds)
            if self._is_valid:
                return self._token
            cause = "it did not answer in time" if self._is_fetching else self._failure
            raise UnavailableError(f"cannot get a token for Kafka from {self._source}: {cause}")

    @property
    def _is_valid(self) -> bool:
        return time.monotonic() < self._expires_at

    def _renew(self) -> None:
        try:
            token, lifetime = self._fetch()
            if not isinstance(token, str) or not re.fullmatch("[!-~]+", token.strip()):
                raise UnavailableError("what it gave is no token")
        except RipplerecError as error:
            self._fail(str(error))
        except BaseException as error:  # Its text may hold the credentials of a user's function.
            frame = traceback.extract_tb(error.__traceback__)[-1]
            self._fail(f"it raised {type(error).__name__} at {frame.filename}:{frame.lineno}")
        else:
            if lifetime is None:
                lifetime = _lifetime_of(token)
            self._keep(token.strip(), lifetime)

    def _keep(self, token: str, lifetime: float) -> None:
        lifetime = max(MIN_LIFETIME, lifetime)
        with self._changed:
            self._token = token
            self._expires_at = time.monotonic() + lifetime
            self._fetch_at = time.monotonic() + RENEWAL_SHARE * lifetime
            self._failure = ""
            self._is_fetching = False
            self._changed.notify_all()

    def _fail(self, cause: str) -> None:
        with self._changed:
            if self._is_valid and not self._failure:
                log.warning("cannot renew the token for Kafka from %s: %s", self._source, cause)
            self._failure = cause
            self._fetch_at = time.monotonic() + RETRY_SECONDS
            self._is_fetching = False
            self._changed.notify_all()


_OAUTH_SETTINGS = [
    name
    for name in inspect.get_annotations(KafkaSecuritySettings)
    if name.startswith("kafka_oauth_")
]
_caches: dict[tuple[object, ...], TokenCache] = {}


def token_cache(settings: KafkaSecuritySettings) -> TokenCache:
    """Return the process's one cache for these `kafka_oauth_*` settings. It gets no token yet.

    Raises:
        SettingsError: A file or a function that the settings name is not there.
    """
    values = (getattr(settings, name) for name in _OAUTH_SETTINGS)
    # A function's id cannot be reused, since its cache keeps the function alive.
    key = tuple(id(value) if callable(value) else value for value in values)
    return _caches.get(key) or _caches.setdefault(key, _new_cache(settings))


def _new_cache(settings: KafkaSecuritySettings) -> TokenCache:
    function = settings.kafka_oauth_function
    if not function:
        endpoint = TokenEndpoint(settings)
        return TokenCache(endpoint.name, endpoint.request)
    if callable(function):
        return TokenCache("`kafka_oauth_function`", functools.partial(_grant_from, function))
    return TokenCache(function, functools.partial(_grant_from, _import_function(function)))


def _import_function(name: str) -> Callable[[], object]:
    """Return the function that a text such as `package.module:function` names."""
    try:
        function: Callable[[], object] = pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        hint = " (is its folder on PYTHONPATH?)" if isinstance(error, ModuleNotFoundError) else ""
        raise SettingsError(f"cannot import `kafka_oauth_function`: {error}{hint}") from None
    except Exception as error:
        raise SettingsError(f"importing {name} raised {type(error).__name__}") from None
    if not callable(function):
        raise SettingsError(f"`kafka_oauth_function` names {name}, which is no function")
    return function


def _grant_from(function: Callable[[], object]) -> Grant:
    """Call a user's function, which returns a token, or a token and its expiry."""
    result: Any = function()
    if inspect.iscoroutine(result):
        result = asyncio.run(result)
    token = result
    expiry = None
    if isinstance(result, tuple) and len(result) == 2:
        token, expiry = result
    lifetime = _lifetime_of(str(token)) if expiry is None else _seconds_until(expiry)
    return Grant(token, min(lifetime, MAX_FUNCTION_LIFETIME))


def _seconds_until(expiry: object) -> float:
    """Return the seconds until an expiry, which is a datetime or a number.

    The size of a number tells Unix milliseconds from Unix seconds, and those from a duration.
    """
    if isinstance(expiry, datetime):
        return expiry.timestamp() - time.time()
    if not isinstance(expiry, int | float) or not math.isfinite(expiry):
        raise UnavailableError("the expiry that it gave is neither a number nor a datetime")
    if expiry < 1e9:
        return expiry
    unix_seconds = expiry / 1000 if expiry >= 1e11 else expiry
    return unix_seconds - time.time()


def _lifetime_of(token: str) -> float:
    """Return the seconds that a JSON Web Token has left, or `UNKNOWN_LIFETIME` for any other."""
    try:
        payload = token.split(".")[1]
        claims = json.loads(base64.urlsafe_b64decode(payload + "=="))
        return float(claims["exp"]) - time.time()
    except (LookupError, TypeError, ValueError):
        return UNKNOWN_LIFETIME
