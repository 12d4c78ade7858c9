"""JSON responses, and their description for OpenAPI. Both come from the same msgspec types."""

from typing import Any

import msgspec
from fastapi import Response

__all__: list[str] = []

SCHEMAS: dict[str, Any] = {}
"""The JSON Schema of each type that `content` has described, by the type's name."""

_REFERENCE = "#/components/schemas/{name}"
_COMMON_FAILURES = {
    400: "The URL has over 64 kB, or the body is no JSON",
    401: "The token is missing or wrong",
    403: "Not from this site, or not on a server that only reads",
    422: "A field is missing or out of range, or a rule cannot be read",
    503: "Redis or Kafka is down",
}
"""The description of each failure that any route can have, by its HTTP status."""


class Problem(msgspec.Struct, frozen=True):
    """Why a request failed."""

    detail: str
    field: str | None = None


def answer(result: object, status: int = 200) -> Response:
    """Return a response with the HTTP status `status`, whose body is `result` as JSON."""
    return Response(msgspec.json.encode(result), status, media_type="application/json")


def problem(status: int, detail: str, field: str | None = None) -> Response:
    """Return the response to a request that has failed.

    Args:
        status: The HTTP status.
        detail: The cause, in one line.
        field: The parameter, field or header that is at fault, if there is one.
    """
    return answer(Problem(detail, field), status)


def content(body_type: Any, description: str) -> dict[str, Any]:
    """Return the OpenAPI description of a JSON body, and add the types in it to `SCHEMAS`.

    Args:
        body_type: The type of the body, which msgspec must support.
        description: What the docs say about the body.
    """
    (schema,), components = msgspec.json.schema_components([body_type], ref_template=_REFERENCE)
    SCHEMAS.update(components)
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def giving(result_type: Any, **failures: str) -> dict[int | str, dict[str, Any]]:
    """Return the `responses` argument of a route, which describes its result and its failures.

    Args:
        result_type: The type of the body of a successful response.
        **failures: The route's own failures, such as `_404="No such id"`. Those that any route can
            have are added.
    """
    described = _COMMON_FAILURES | {int(name[1:]): text for name, text in failures.items()}
    responses: dict[int | str, dict[str, Any]] = {200: content(result_type, "Done")}
    responses.update((code, content(Problem, described[code])) for code in sorted(described))
    responses[400]["content"]["text/plain"] = {}  # from the HTTP parser
    return responses
