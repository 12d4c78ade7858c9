"""The middleware that decides which requests are served, and limits the size of their bodies.

Only the API, under `/v1/`, needs the token. The console's files and the docs hold no data.
"""

import hmac
import ipaddress
import re
import unicodedata
from functools import lru_cache

from fastapi import HTTPException, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .answers import problem

__all__: list[str] = []

MAX_BODY_BYTES = 2_000_000
"""A request with a larger body is refused."""
_TOO_LARGE = f"the body has more than {MAX_BODY_BYTES} bytes"
_CONSOLE_CSP = b"default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
_DOCS_CSP = b"default-src 'self' 'unsafe-inline' data:; frame-ancestors 'none'"
_SECURITY_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (b"cross-origin-resource-policy", b"same-origin"),
]

Headers = dict[bytes, bytes]


def is_loopback(host: str) -> bool:
    """Return whether `host`, a name or an address without a port, means this machine only."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class SecurityMiddleware:
    """ASGI middleware that refuses unwanted requests, and adds security headers to responses.

    Args:
        app: The application that serves the other requests.
        token: The bearer token that the API requires. If it is empty, none is required, and only
            requests for localhost are served.
    """

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app = app
        self._token = _comparable(token)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        is_api = path.startswith("/v1/")
        if is_api:
            path_header = (b"cache-control", b"no-store")
        else:
            path_header = (
                b"content-security-policy",
                _DOCS_CSP if path == "/docs" else _CONSOLE_CSP,
            )

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_SECURITY_HEADERS, path_header]
            await send(message)

        refusal = self._refusal(dict(scope["headers"]), scope["method"], is_api)
        app = refusal or self._app
        await app(scope, _with_size_limit(receive), send_with_headers)

    def _refusal(self, headers: Headers, method: str, is_api: bool) -> Response | None:
        """Return the response that refuses a request, or None if it may be served."""
        # A site can point its own name at 127.0.0.1, and is then no other site to a browser.
        if not self._token and not _names_loopback(headers.get(b"host", b"localhost")):
            return problem(403, "without a token, the host must be localhost", "Host")
        if not is_api:
            return None
        if _is_from_another_site(headers):
            return problem(403, "another site's page may not use this server", "Origin")
        if self._token and not self._has_token(headers):
            refusal = problem(401, "send `Authorization: Bearer TOKEN`", "Authorization")
            refusal.headers["WWW-Authenticate"] = "Bearer"
            return refusal
        media_type = headers.get(b"content-type", b"").partition(b";")[0].strip().lower()
        if method == "POST" and media_type != b"application/json":
            return problem(415, "send `Content-Type: application/json`", "Content-Type")
        return None

    def _has_token(self, headers: Headers) -> bool:
        scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
        try:
            text = given.decode()
        except UnicodeDecodeError:  # browsers and some libraries write a header as Latin-1
            text = given.decode("latin-1")
        return scheme.lower() == b"bearer" and hmac.compare_digest(_comparable(text), self._token)


@lru_cache(16)
def _names_loopback(host_header: bytes) -> bool:
    return is_loopback(re.sub(r":\d*$", "", host_header.decode("latin-1")))


def _comparable(token: str) -> bytes:
    """Normalise a token, since a keyboard and a file may compose the same letter differently."""
    return unicodedata.normalize("NFC", token.strip()).encode()


def _is_from_another_site(headers: Headers) -> bool:
    """Return whether a browser says that a page of another origin has made the request."""
    if site := headers.get(b"sec-fetch-site"):
        return site not in (b"same-origin", b"none")
    origin = headers.get(b"origin")
    return origin is not None and origin.partition(b"://")[2] != headers.get(b"host")


def _with_size_limit(receive: Receive) -> Receive:
    """Return a `receive` that raises once the body has more than `MAX_BODY_BYTES`."""
    size = 0

    async def receive_and_count() -> Message:
        nonlocal size
        message = await receive()
        size += len(message.get("body", b""))
        if size > MAX_BODY_BYTES:
            raise HTTPException(413, _TOO_LARGE)
        return message

    return receive_and_count
