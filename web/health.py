"""The route that says which of the worker, Kafka and Redis is out, and answers whatever is."""

import time
from typing import Literal

import msgspec
from fastapi import APIRouter, Request, Response

from ..store import AsyncReader, Status, UnavailableError
from ..stream.kafka.failures import UNUSABLE
from .answers import answer, giving
from .kafka import Kafka

__all__: list[str] = []

SILENT_SECONDS = 3.0
"""A running worker writes its status twice a second, so one of this age says that none does."""

router = APIRouter(prefix="/v1", tags=["operations"])


class Part(msgspec.Struct, frozen=True):
    """The state of one part of the pipeline. It is `unknown` if no working part can tell."""

    state: Literal["up", "down", "unknown"]
    cause: str = ""
    """The error, for one that is down."""


class Health(msgspec.Struct, frozen=True):
    """What this server can tell of the pipeline now."""

    now: float
    """This server's clock, in Unix seconds."""
    redis: Part
    worker: Part
    """It is judged by the age of the status, so the two machines' clocks must agree."""
    kafka: Part
    status: Status | None
    """The last that the workers wrote, or None while Redis is down."""
    stream_time: float
    takes_events: bool
    refused: int
    """How many posted events this process has refused."""


UP = Part("up")
UNKNOWN = Part("unknown")


@router.get("/health", responses=giving(Health))
async def health(request: Request) -> Response:
    """Whether Redis, the worker and Kafka are up, with the status. An outage is no 503 here."""
    reader: AsyncReader = request.app.state.reader
    kafka: Kafka | None = request.app.state.kafka
    try:
        status = await reader.status()
        stream_time = await reader.stream_time()
        redis = UP
    except UnavailableError as error:
        status = None
        stream_time = 0.0
        redis = Part("down", str(error))
    now = time.time()
    worker = _worker_state(status, now)
    return answer(
        Health(
            now=now,
            redis=redis,
            worker=worker,
            kafka=await _kafka_state(status if worker == UP else None, kafka),
            status=status,
            stream_time=stream_time,
            takes_events=kafka is not None,
            refused=request.app.state.refusals.count,
        )
    )


def _worker_state(status: Status | None, now: float) -> Part:
    if status is None:
        return UNKNOWN
    if not status.ts:
        return Part("down", "no worker has written its status")
    age = now - status.ts
    return UP if age < SILENT_SECONDS else Part("down", f"its status is {age:,.0f} s old")


async def _kafka_state(current_status: Status | None, kafka: Kafka | None) -> Part:
    """Return what a running worker says of Kafka, or else what this server finds."""
    problems = current_status.problems if current_status else ()
    if cause := next((problem for problem in problems if UNUSABLE in problem), ""):
        return Part("down", cause)
    if kafka is None or (current_status and not kafka.is_down):
        return UP if current_status else UNKNOWN
    failure = await kafka.probed_failure()
    if failure is None:
        return UNKNOWN
    return Part("down", failure) if failure else UP
