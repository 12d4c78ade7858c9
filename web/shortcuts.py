"""Answers a valid query for a list without FastAPI's handling of parameters.

That handling looks at the type of each of some twenty fields for every request, which costs more
than ranking the list does. A query that is not valid goes on to FastAPI's route of the same path.
That route also describes the query in the OpenAPI document.
"""

from collections.abc import Awaitable, Callable, Iterable
from urllib.parse import parse_qsl

from pydantic import BaseModel
from starlette.responses import Response
from starlette.routing import Match, Route
from starlette.types import Receive, Scope, Send

from ..store import AsyncReader
from .fields import ListQuery

__all__: list[str] = []

Respond = Callable[[AsyncReader, BaseModel, Iterable[str]], Awaitable[Response]]
"""A function that answers a validated query, given the names of all its parameters too."""

_QUERY = "ripplerec.query"
"""The key in a request's scope under which `matches` leaves the query for `handle`."""


class ListShortcut(Route):
    """A route that matches only a GET whose query is valid.

    Args:
        path: The path of the list.
        list_query: What the query may hold.
        respond: The function that FastAPI's route calls too.
    """

    def __init__(self, path: str, list_query: ListQuery, respond: Respond) -> None:
        super().__init__(path, respond, include_in_schema=False)
        self._list_query = list_query
        self._respond = respond

    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        """Return whether this route answers a request, and what it adds to the request's scope."""
        match, added = super().matches(scope)
        if match is Match.FULL and scope["method"] == "GET":
            pairs = parse_qsl(scope["query_string"].decode("latin-1"), keep_blank_values=True)
            if (query := self._list_query.validated(pairs)) is not None:
                added[_QUERY] = (query, dict(pairs))
                return match, added
        return Match.NONE, {}

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Answer a request that has matched. The application's handlers answer any error."""
        response = await self._respond(scope["app"].state.reader, *scope[_QUERY])
        await response(scope, receive, send)
