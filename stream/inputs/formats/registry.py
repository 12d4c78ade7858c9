"""Fetches schemas from a registry that has Confluent's REST API."""

from typing import NamedTuple
from urllib.parse import quote, urlsplit

import msgspec

from ....store.errors import SettingsError, UnavailableError
from ....store.settings.inputs import InputSettings
from ...kafka.http_client import HttpClient, basic_credentials
from .faults import SchemaError, one_line

__all__: list[str] = []

HTTP_SECONDS = 5
MAX_ANSWER_BYTES = 2**24
MAX_REFERENCES = 500
"""A schema refers to at most this many others, directly or not."""
SCHEMA_NOT_FOUND = (40403,)
VERSION_NOT_FOUND = (40401, 40402, 40403)
"""These are the registry's error codes for a missing subject, version and schema."""


class RegistryUnavailableError(UnavailableError):
    """A schema cannot be had now. The message that needs it is not at fault, so try it again."""


class MissingSchemaError(SchemaError):
    """The registry itself says that it does not have a schema, which it may have later."""


class _Reference(msgspec.Struct, frozen=True):
    name: str
    subject: str
    version: int


class _RegistryAnswer(msgspec.Struct, rename={"schema_type": "schemaType"}):
    """The JSON that a registry answers with, whether it has the schema or not."""

    schema: str | None = None
    schema_type: str | None = None
    references: list[_Reference] | None = None
    error_code: int | None = None


class RegisteredSchema(NamedTuple):
    """A schema, with all that it refers to."""

    format: str
    """It is "avro", "protobuf" or "json", or else a type that only this registry knows."""
    text: str
    references: dict[str, str]
    """The text of each schema that it refers to, directly or not, by the reference's name."""


class SchemaRegistry:
    """The client of one registry. It keeps nothing.

    Args:
        url: The URL under which the registry has `/schemas` and `/subjects`.
        settings: Their `schema_registry_*` fields say how to sign in.

    Raises:
        SettingsError: The file of the password or of the certificates cannot be read.
    """

    def __init__(self, url: str, settings: InputSettings) -> None:
        parts = urlsplit(url)
        self.name = f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/')}"
        """Messages call the registry by this: its URL without the query."""
        self._query = parts.query
        self._settings = settings
        settings.secret("schema_registry_password")  # An unreadable file is reported now.
        self._http = HttpClient(
            url,
            ca_file=settings.schema_registry_ca_file,
            ca_setting="schema_registry_ca_file",
            seconds=HTTP_SECONDS,
            max_bytes=MAX_ANSWER_BYTES,
        )

    def schema(self, schema_id: int) -> RegisteredSchema:
        """Return the schema of an ID.

        Raises:
            SchemaError: The registry lacks it or one that it refers to, or there are too many.
            RegistryUnavailableError: The registry did not say.
        """
        root = self._get(f"/schemas/ids/{schema_id}", SCHEMA_NOT_FOUND) if schema_id >= 0 else None
        if root is None:
            raise MissingSchemaError(
                "it is not there. Check that the topic's producers use this registry"
            )
        texts: dict[str, str] = {}
        wanted = list(root.references or ())
        for reference in wanted:
            if reference.name in texts:
                continue
            if len(texts) == MAX_REFERENCES:
                raise SchemaError(f"it refers to over {MAX_REFERENCES} schemas")
            answer = self._referred_to(reference)
            texts[reference.name] = answer.schema or ""
            wanted.extend(answer.references or ())
        return RegisteredSchema((root.schema_type or "avro").lower(), root.schema or "", texts)

    def _referred_to(self, reference: _Reference) -> _RegistryAnswer:
        path = f"/subjects/{quote(reference.subject, safe='')}/versions/{reference.version}"
        # Old messages may need a version that has since been soft-deleted.
        for query in ("", "deleted=true"):
            if answer := self._get(path, VERSION_NOT_FOUND, query):
                return answer
        raise MissingSchemaError(
            f"it refers to version {reference.version} of the subject "
            f"{one_line(reference.subject)}, which is not there"
        )

    def _get(
        self, path: str, not_found: tuple[int, ...], query: str = ""
    ) -> _RegistryAnswer | None:
        """Return an answer with a schema, or None if its error code is one of `not_found`."""
        query = "&".join(filter(None, [self._query, query]))
        url = f"{self.name}{path}?{query}" if query else self.name + path
        try:
            status, body = self._http.request(url, self._headers())
        except (UnavailableError, SettingsError) as error:
            raise self._unavailable(one_line(error)) from None
        try:
            answer = msgspec.json.decode(body, type=_RegistryAnswer, strict=False)
        except (ValueError, msgspec.DecodeError, RecursionError):
            answer = _RegistryAnswer()
        if status == 200 and answer.schema is not None:
            return answer
        if status == 404 and answer.error_code in not_found:
            return None
        # The answer's own words are left out, since a proxy's page may repeat the credentials.
        raise self._unavailable(f"HTTP {status} for {path}{_advice(status)}")

    def _headers(self) -> dict[str, str]:
        """Return a request's headers. The password's file is read each time, for rotation."""
        headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
        if user := self._settings.schema_registry_user:
            password = self._settings.secret("schema_registry_password")
            headers["Authorization"] = f"Basic {basic_credentials(user, password)}"
        return headers

    def _unavailable(self, cause: str) -> RegistryUnavailableError:
        return RegistryUnavailableError(f"the schema registry {self.name} is unavailable: {cause}")


def _advice(status: int) -> str:
    """Return what to add to the status of an answer that has no schema."""
    if status in (401, 403):
        return ". Check `schema_registry_user`, `schema_registry_password` and the user's rights"
    if status in (408, 429) or status >= 500:
        return ""
    if 300 <= status < 400:
        return ", a redirect, which is not followed. Put its target into `schema_registry`"
    return ", which is not a registry's answer. Check the URL in `schema_registry`"
