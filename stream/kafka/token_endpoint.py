"""Gets tokens by OAuth's client credentials grant, as in section 4.4 of RFC 6749."""

from typing import NamedTuple
from urllib.parse import quote_plus, urlencode

import msgspec

from ...store.errors import UnavailableError
from ...store.settings.kafka import KafkaSecuritySettings
from .http_client import HttpClient, basic_credentials

__all__: list[str] = []

HTTP_SECONDS = 10
MAX_ANSWER_BYTES = 2**20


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
        self._http = HttpClient(
            self.name,
            ca_file=settings.kafka_oauth_ca_file,
            ca_setting="kafka_oauth_ca_file",
            seconds=HTTP_SECONDS,
            max_bytes=MAX_ANSWER_BYTES,
        )

    def request(self) -> Grant:
        """Return a new token. The secret's file is read each time, so that it can be rotated.

        Raises:
            UnavailableError: No token was granted. The message holds no secret.
        """
        client_id = self._settings.kafka_oauth_client_id
        secret = self._settings.secret("kafka_oauth_client_secret")
        basic = basic_credentials(quote_plus(client_id), quote_plus(secret))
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
        url = self._settings.kafka_oauth_url
        status, body = self._http.request(url, headers, urlencode(form).encode())
        try:
            return status, msgspec.json.decode(body, type=_TokenResponse, strict=False)
        except (msgspec.DecodeError, UnicodeDecodeError):
            return status, _TokenResponse()
