"""Answers as JSON, and their description for OpenAPI. Both come from the same msgspec types."""

from typing import Any

import msgspec
from fastapi import Response

__all__: list[str] = []

SCHEMAS: dict[str, Any] = {}
"""The types that `content` has met, by name."""


class Problem(msgspec.Struct, frozen=True):
    """Why a request failed."""

    detail: str
    field: str | None = None


def answer(result: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(result), status, media_type="application/json")


def problem(status: int, detail: str, field: str | None = None) -> Response:
    return answer(Problem(detail, field), status)


def content(kind: Any, description: str) -> dict[str, Any]:
    (schema,), named = msgspec.json.schema_components([kind], ref_template=_REFERENCE)
    SCHEMAS.update(named)
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def giving(kind: Any, **failures: str) -> dict[int | str, dict[str, Any]]:
    """The `responses` of a route. `_404="..."` adds a failure to those that any route can have."""
    described = _FAILURES | {int(name[1:]): text for name, text in failures.items()}
    responses: dict[int | str, dict[str, Any]] = {200: content(kind, "Done")}
    responses.update((code, content(Problem, described[code])) for code in sorted(described))
    responses[400]["content"]["text/plain"] = {}  # from the HTTP parser
    return responses


_REFERENCE = "#/components/schemas/{name}"
_FAILURES = {
    400: "The URL has over 64 kB, or the body is no JSON",
    401: "The token is missing or wrong",
    403: "Not from this site, or not on a server that only reads",
    422: "A field is missing or out of range",
    503: "Redis or Kafka is down",
}
