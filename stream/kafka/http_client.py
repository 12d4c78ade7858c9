"""Makes HTTP requests that carry credentials, with the standard library."""

import base64
import ssl
import time
import urllib.request
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlsplit

from ...store.errors import SettingsError, UnavailableError

__all__: list[str] = []

LOOPBACK = ("localhost", "127.0.0.1", "::1")
"""These hosts are reached directly, whatever proxy the environment names."""


def basic_credentials(user: str, password: str) -> str:
    """Return what follows `Basic` in an `Authorization` header."""
    return base64.b64encode(f"{user}:{password}".encode()).decode()


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Follows no redirect, since one would take the secret to another server."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class HttpClient:
    """Asks one server, and bounds the time and the size of its answers.

    Args:
        url: Any URL of the server.
        ca_file: A PEM file of the authorities to trust, or "" for the system's.
        ca_setting: The name of the setting that gave `ca_file`.
        seconds: The longest wait for the server, and the time after which an answer is given up.
        max_bytes: The size of the largest answer.

    Raises:
        SettingsError: The file of the certificates cannot be read.
    """

    def __init__(
        self, url: str, *, ca_file: str, ca_setting: str, seconds: float, max_bytes: int
    ) -> None:
        self._seconds = seconds
        self._max_bytes = max_bytes
        try:
            context = ssl.create_default_context(cafile=ca_file or None)
        except OSError as error:
            raise SettingsError(f"cannot read `{ca_setting}`: {error.strerror}") from None
        proxies = {} if urlsplit(url).hostname in LOOPBACK else urllib.request.getproxies()
        self._opener = urllib.request.build_opener(
            urllib.request.HTTPSHandler(context=context),
            urllib.request.ProxyHandler(proxies),
            _NoRedirects(),
        )

    def request(
        self, url: str, headers: dict[str, str], body: bytes | None = None
    ) -> tuple[int, bytes]:
        """Send a GET, or a POST if there is a body. Return the answer's status and its body.

        Raises:
            UnavailableError: No whole answer came.
        """
        headers = {"Accept": "application/json", "User-Agent": "ripplerec", **headers}
        request = urllib.request.Request(url, body, headers)
        deadline = time.monotonic() + self._seconds
        answer = bytearray()
        try:
            try:
                response = self._opener.open(request, timeout=self._seconds)
            except HTTPError as refusal:
                response = refusal
            with response:
                while part := response.read1(2**16):
                    answer += part
                    if len(answer) > self._max_bytes:
                        raise OSError(f"its answer has over {self._max_bytes} bytes")
                    if time.monotonic() > deadline:
                        raise TimeoutError("timed out")
        except (OSError, UnicodeError) as error:
            raise UnavailableError(str(getattr(error, "reason", None) or error)) from None
        except (HTTPException, ValueError):
            raise UnavailableError("its answer is not HTTP") from None
        return response.status, bytes(answer)
