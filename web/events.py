"""The HTTP routes that use Kafka: sending events, and listing rejected messages."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, HTTPException, Query, Request, Response

from ..store.errors import InvalidEventError
from ..store.events import Event, parse_event
from ..stream.kafka.rejected import RejectedMessage
from .answers import answer, content, giving, problem
from .fields import Count
from .kafka import Kafka
from .refusals import RefusalLog, RefusedEvent

__all__: list[str] = []

MAX_EVENTS = 1000
"""One request may send this many events."""
SHOWN_CHARACTERS = 1000
"""A rejected message's key and value are each cut to this length in a listing."""
MAX_SKIPPED = 100_000
"""A listing of rejected messages starts at most this far from the newest."""
EXAMPLE = [{"type": "watch", "user": "ann", "item": "v1", "fraction": 0.8}]
"""The docs would else make up an example with every type, erasures too, and people send that."""

router = APIRouter(prefix="/v1")


class Refusal(msgspec.Struct, frozen=True):
    """An event that was not sent. `index` counts from 0."""

    index: int
    reason: str
    field: str | None


class Receipt(msgspec.Struct, frozen=True):
    """Kafka has the accepted events."""

    accepted: int
    refused: list[Refusal]


class ListedRejection(RejectedMessage, frozen=True):
    """A message that a worker set aside."""

    is_cut: bool = False
    """Whether its key or its value goes on beyond what is given."""


def _kafka(request: Request) -> Kafka:
    """Return the server's connection to Kafka, or answer 403 if it was started without one."""
    kafka: Kafka | None = request.app.state.kafka
    if kafka is None:
        raise HTTPException(403, "this server only reads Redis: start it with --kafka")
    return kafka


_EVENTS = Event | Annotated[list[Event], msgspec.Meta(max_length=MAX_EVENTS)]
_BODY = content(_EVENTS, "One event, or an array")
_BODY["content"]["application/json"]["example"] = EXAMPLE
_FAILURES = {"_413": "Too large, or too many", "_415": "No JSON"}


@router.post(
    "/events",
    tags=["events"],
    responses=giving(Receipt, **_FAILURES) | {422: content(Receipt, "Some were refused")},
    openapi_extra={"requestBody": {"required": True, **_BODY}},
)
async def events(request: Request) -> Response:
    """Send events, and answer once Kafka has the valid ones. Sending one again is harmless."""
    kafka = _kafka(request)
    refusals: RefusalLog = request.app.state.refusals
    body = await request.body()
    try:
        sent = msgspec.json.decode(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        return _refuse_body(refusals, 400, f"the body is no JSON: {error!s:.200}")
    batch = sent if isinstance(sent, list) else [sent]
    if len(batch) > MAX_EVENTS:
        return _refuse_body(refusals, 413, f"the body has {len(batch)} events, over {MAX_EVENTS}")
    reasons = await kafka.deliver(batch)
    refusals.add(reasons.values())
    refused = await asyncio.to_thread(_refusals, batch, reasons) if reasons else []
    return answer(Receipt(len(batch) - len(refused), refused), 422 if refused else 200)


@router.get("/rejections", tags=["operations"], responses=giving(list[ListedRejection]))
async def rejections(
    request: Request,
    k: Count = 10,
    skip: Annotated[int, Query(ge=0, le=MAX_SKIPPED, description="How many newer ones.")] = 0,
) -> Response:
    """The last messages that a worker set aside, newest first. Long ones are cut short."""
    messages = await _kafka(request).rejections(skip + k)
    return answer([_shortened(message) for message in messages[::-1][skip:]])


@router.get("/refusals", tags=["operations"], responses=giving(list[RefusedEvent]))
async def refusals(request: Request, k: Count = 10) -> Response:
    """When and why this process last refused posted events, newest first."""
    return answer(request.app.state.refusals.latest(k))


def _refuse_body(refusals: RefusalLog, status: int, reason: str) -> Response:
    refusals.add([reason])
    return problem(status, reason, "body")


def _shortened(message: RejectedMessage) -> ListedRejection:
    key = message.key and message.key[:SHOWN_CHARACTERS]
    value = message.value and message.value[:SHOWN_CHARACTERS]
    fields: dict[str, Any] = msgspec.structs.asdict(message) | {"key": key, "value": value}
    return ListedRejection(**fields, is_cut=(key, value) != (message.key, message.value))


def _refusals(batch: Sequence[Any], reasons: Mapping[int, str]) -> list[Refusal]:
    return [
        Refusal(index, reason, _field_at_fault(batch[index])) for index, reason in reasons.items()
    ]


def _field_at_fault(fields: Any) -> str | None:
    """Validate a refused event again for its field, since `Producer.deliver` gives only text."""
    try:
        parse_event(fields)
    except InvalidEventError as error:
        return error.field
    return None  # It is valid, but too large for a message.
