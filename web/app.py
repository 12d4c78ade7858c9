"""The ASGI application, which joins the routes, the error handlers, the docs and the console."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from ..store import AsyncReader, InvalidEventError, RipplerecError, RuleError, Settings
from . import events, health, lists, lookups, scenarios
from .answers import SCHEMAS, problem
from .guard import SecurityMiddleware
from .kafka import Kafka
from .kernels import KernelLoader
from .refusals import RefusalLog

__all__ = ["create_app"]

CONSOLE = Path(__file__).with_name("console")
"""The folder of the console's static files."""


def create_app(settings: Settings, *, writes: bool = False) -> FastAPI:
    """Return the HTTP API and the console as an ASGI application.

    Args:
        settings: They say where Redis and Kafka are. Without the setting `token`, the application
            answers only requests for localhost.
        writes: Whether it also takes events, and sends them to Kafka.
    """
    return app_with(settings, Kafka(settings) if writes else None)


def app_with(settings: Settings, kafka: Kafka | None) -> FastAPI:
    """Return the application that `create_app` does, with the caller's own client of Kafka.

    Args:
        settings: They say where Redis is, and which token requests need.
        kafka: The client that sends events, which the application closes when it shuts down. With
            None, the application only reads.
    """
    reader = AsyncReader.from_settings(settings)
    token = settings.secret("token")
    kernels = KernelLoader(reader)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        async with reader, kernels.compiling():
            yield
        if kafka:
            kafka.close()

    app: FastAPI = FastAPIOffline(
        title="ripplerec",
        summary="Fresh recommendations from a stream of events.",
        description="[Back to the console](./)",
        version=version("ripplerec"),
        lifespan=lifespan,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers={
            RequestValidationError: _on_invalid_request,
            HTTPException: _on_http_error,
            RuleError: _on_bad_rule,
            InvalidEventError: lambda _, error: problem(422, f"`recent`: {error}", "recent"),
            RipplerecError: _on_unavailable,
            ClientDisconnect: lambda *_: problem(400, "the body was cut short", "body"),
        },
    )
    app.state.reader = reader
    app.state.kafka = kafka
    app.state.refusals = RefusalLog()
    app.add_middleware(SecurityMiddleware, token=token)
    app.router.routes[:0] = lists.shortcuts
    app.include_router(lists.router)
    app.include_router(lookups.router)
    app.include_router(scenarios.router)
    app.include_router(events.router)
    app.include_router(health.router)
    app.add_route("/", lambda _: FileResponse(CONSOLE / "index.html"))
    app.add_route("/healthz", lambda _: PlainTextResponse("ok\n"))
    app.mount("/console", StaticFiles(directory=CONSOLE))
    _complete_openapi(app, needs_token=bool(token))
    return app


def _complete_openapi(app: FastAPI, needs_token: bool) -> None:
    """Add what FastAPI cannot see to the OpenAPI document: the msgspec types, and the token."""
    document = app.openapi()
    document["components"]["schemas"] |= SCHEMAS
    if needs_token:
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"token": []}]
    app.openapi = lambda: document  # type: ignore[method-assign]


async def _on_invalid_request(_: Request, error: RequestValidationError) -> Response:
    """Answer with the first fault that validation has found, and the field that has it."""
    first = error.errors()[0]
    field = [name for name in first["loc"][:2] if isinstance(name, str)][-1]
    field = field.encode(errors="replace").decode()[:100]
    status = 400 if first["type"] == "json_invalid" else 422
    return problem(status, f"`{field}`: {first['msg']}", field)


async def _on_bad_rule(_: Request, error: RuleError) -> Response:
    return problem(422, str(error).encode(errors="replace").decode(), error.field)


async def _on_http_error(_: Request, error: HTTPException) -> Response:
    refusal = problem(error.status_code, error.detail)
    refusal.headers.update(error.headers or {})
    return refusal


async def _on_unavailable(_: Request, error: RipplerecError) -> Response:
    return problem(503, str(error))
