"""Gets tokens by OAuth's client credentials grant, as in section 4.4 of RFC 6749."""

import base64
import ssl
import urllib.request
from http.client import HTTPException
from typing import Any, NamedTuple
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode, urlsplit

import msgspec

from ...store.errors import SettingsError, UnavailableError
from ...store.settings.kafka import KafkaSecuritySettings

__all__: list[str] = []

HTTP_SECONDS = 10
MAX_ANSWER_BYTES = 2**20
LOOPBACK = ("localhost", "127.0.0.1", "::1")
"""These hosts are reached directly, whatever proxy the environment names."""


class Grant(NamedTuple):
    """A token, as its issuer gave it."""

    token: str
    lifetime: float | None
    """The token is valid for this many seconds. It is None if the issuer does not say."""


class _TokenResponse(msgspec.Struct):
    """The JSON that an endpoint answers with, whether it grants or refuses."""

    access_token: str = ""
    expires_in: float | None = None
    error: str = ""
    error_description: str = ""


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Follows no redirect, since one would take the secret to another server."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class TokenEndpoint:
    """The identity provider's URL that issues tokens.

    Args:
        settings: Their `kafka_oauth_*` fields give the URL, the credentials and the scope.

    Raises:
        SettingsError: The file of the secret or of the certificates cannot be read.
    """

    def __init__(self, settings: KafkaSecuritySettings) -> None:
        self._settings = settings
        self.name = settings.kafka_oauth_url.partition("?")[0]
        """Messages call the endpoint by this: its URL without the query."""
        settings.secret("kafka_oauth_client_secret")  # An unreadable file is reported now.
        try:
            context = ssl.create_default_context(cafile=settings.kafka_oauth_ca_file or None)
        except OSError as error:
            raise SettingsError(f"cannot read `kafka_oauth_ca_file`: {error.strerror}") from None
        proxies = {} if urlsplit(self.name).hostname in LOOPBACK else urllib.request.getproxies()
        self._opener = urllib.request.build_opener(
            urllib.request.HTTPSHandler(context=context),
            urllib.request.ProxyHandler(proxies),
            _NoRedirects(),
        )

    def request(self) -> Grant:
        """Return a new token. The secret's file is read each time, so that it can be rotated.

        Raises:
            UnavailableError: No token was granted. The message holds no secret.
        """
        client_id = self._settings.kafka_oauth_client_id
        secret = self._settings.secret("kafka_oauth_client_secret")
        credentials = f"{quote_plus(client_id)}:{quote_plus(secret)}"
        basic = base64.b64encode(credentials.encode()).decode()
        status, answer = self._post({}, {"Authorization": f"Basic {basic}"})
        if status in (400, 401):
            # Some servers want the credentials in the form, or do not decode the header.
            status, answer = self._post({"client_id": client_id, "client_secret": secret}, {})
        if status == 200 and answer.access_token:
            return Grant(answer.access_token, answer.expires_in)
        explanation = f"{answer.error} {answer.error_description}"
        for spelling in (basic, quote_plus(secret), secret):
            explanation = explanation.replace(spelling, "***")
        cause = "its answer has no `access_token`" if status == 200 else f"HTTP {status}"
        raise UnavailableError(" ".join([cause, *explanation.split()])[:500])

    def _post(self, form: dict[str, str], headers: dict[str, str]) -> tuple[int, _TokenResponse]:
        """Ask for a token. Return the HTTP status and the answer, which is empty if not JSON."""
        form = {"grant_type": "client_credentials", **form}
        if scope := self._settings.kafka_oauth_scope:
            form["scope"] = scope
        headers = {"Accept": "application/json", "User-Agent": "ripplerec", **headers}
        url = self._settings.kafka_oauth_url
        request = urllib.request.Request(url, urlencode(form).encode(), headers)
        try:
            try:
                response = self._opener.open(request, timeout=HTTP_SECONDS)
            except HTTPError as refusal:
                response = refusal
            with response:
                body = response.read(MAX_ANSWER_BYTES)
        except OSError as error:
            raise UnavailableError(str(getattr(error, "reason", None) or error)) from None
        except HTTPException:
            raise UnavailableError("its answer is not HTTP") from None
        try:
            return response.status, msgspec.json.decode(body, type=_TokenResponse, strict=False)
        except (msgspec.DecodeError, UnicodeDecodeError):
            return response.status, _TokenResponse()
