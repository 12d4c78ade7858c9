"""The routes of lists. Each takes a query string by GET, and the same as a JSON body by POST."""

from collections.abc import Awaitable, Callable, Iterable
from typing import TYPE_CHECKING, Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field

from ..store import AsyncReader, Reason, Recommendations
from ..store.ranking.rows import MAX_ROWS
from ..store.ranking.why_not import Placement
from .answers import answer, giving
from .fields import ListBody, ListQuery, batch_body, list_body, row_body
from .misspellings import refuse_misspelt_filters
from .shortcuts import ListShortcut

__all__: list[str] = []

router = APIRouter(prefix="/v1", tags=["lists"])
shortcuts: list[ListShortcut] = []
"""These routes must come before those of `router`."""

_BODY_FAILURES = {"_413": "Too large", "_415": "No JSON"}

if TYPE_CHECKING:
    Batch = ListBody
    Page = ListBody
else:
    Batch = batch_body(AsyncReader.recommend_many)
    _Rows = (list[row_body(AsyncReader)], Field(max_length=MAX_ROWS))
    Page = list_body(AsyncReader.page, rows=_Rows)


def _add_routes(
    name: str, method: Callable[..., Awaitable[object]], result_type: Any, description: str
) -> None:
    """Offer a method of `AsyncReader` under `/v1/NAME`."""
    list_query = ListQuery(method)

    async def respond(reader: AsyncReader, query: BaseModel, names: Iterable[str]) -> Response:
        refuse_misspelt_filters(names, list_query.fields)
        return answer(await method(reader, **list_query.arguments(query)))

    async def by_get(request: Request, query: list_query.annotation) -> Response:  # type: ignore[name-defined]
        return await respond(request.app.state.reader, query, request.query_params)

    async def by_post(request: Request, body: list_body(method)) -> Response:  # type: ignore[valid-type]
        arguments = list_query.no_user | _arguments(request, body)
        return answer(await method(request.app.state.reader, **arguments))

    get_answers = giving(result_type)
    post_answers = giving(result_type, **_BODY_FAILURES)
    router.get(f"/{name}", name=name, description=description, responses=get_answers)(by_get)
    post = router.post(
        f"/{name}", name=f"{name}_by_post", description=description, responses=post_answers
    )
    post(by_post)
    shortcuts.append(ListShortcut(f"{router.prefix}/{name}", list_query, respond))


def _arguments(request: Request, body: ListBody) -> dict[str, Any]:
    """Return the arguments in a body. A filter in the query string beside it is refused."""
    refuse_misspelt_filters(request.query_params, known=())
    return body.arguments()


_add_routes(
    "recommendations",
    AsyncReader.recommend,
    Recommendations,
    "The best items that a user has not seen. With `item`, what to watch after that one.",
)
_add_routes("similar", AsyncReader.similar, Recommendations, "The items most related to an item.")
_add_routes("trending", AsyncReader.trending, Recommendations, "What is watched most now.")
_add_routes("latest", AsyncReader.latest, Recommendations, "The newest items.")
_add_routes("rerank", AsyncReader.rerank, Recommendations, "Your own candidates, for a user.")
_add_routes(
    "explain",
    AsyncReader.explain,
    list[Reason],
    "The parts of an item's score in a user's list, largest first, with the rules that moved it.",
)
_add_routes(
    "why-not",
    AsyncReader.why_not,
    Placement,
    "Where an item stands in a user's list, and in plain words what keeps it out.",
)


@router.post("/recommendations/batch", responses=giving(list[Recommendations], **_BODY_FAILURES))
async def batch(request: Request, body: Batch) -> Response:
    """A list for each of the users, in their order."""
    reader: AsyncReader = request.app.state.reader
    return answer(await reader.recommend_many(**_arguments(request, body)))


@router.post("/page", responses=giving(list[Recommendations], **_BODY_FAILURES))
async def page(request: Request, body: Page) -> Response:
    """A list for each of the rows, with no item twice. The other fields apply to every row."""
    reader: AsyncReader = request.app.state.reader
    arguments: dict[str, Any] = {"user": None, **_arguments(request, body)}
    arguments["rows"] = [row.arguments() for row in arguments["rows"]]
    return answer(await reader.page(**arguments))
