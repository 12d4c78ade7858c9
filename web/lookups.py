"""The routes that read Redis."""

from typing import TYPE_CHECKING, Annotated, Literal

import msgspec
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel

from ..store import AsyncReader, Ranks, Reason, Recommendations, Status, Topic
from .answers import answer, giving, problem
from .fields import At, Count, Id, ListQuery, Seed, Several, Text, batch_body

__all__: list[str] = []

router = APIRouter(prefix="/v1")

_recommend_query = ListQuery(AsyncReader.recommend)
_similar_query = ListQuery(AsyncReader.similar)

if TYPE_CHECKING:
    RecommendQuery = BaseModel
    SimilarQuery = BaseModel
    Batch = BaseModel
else:
    RecommendQuery = _recommend_query.annotation
    SimilarQuery = _similar_query.annotation
    Batch = batch_body(AsyncReader.recommend_many)


class ServerStatus(Status, frozen=True):
    """What the workers have applied, and what this server can do."""

    stream_time: float = 0.0
    """The time that the events have reached, in Unix seconds."""
    takes_events: bool = False
    """Whether this server sends posted events to Kafka."""


def _reader(request: Request) -> AsyncReader:
    reader: AsyncReader = request.app.state.reader
    return reader


@router.get("/recommendations", tags=["lists"], responses=giving(Recommendations))
async def recommendations(request: Request, query: RecommendQuery) -> Response:
    """The best items that a user has not seen. Those in `recent` count at once."""
    return answer(await _reader(request).recommend(**_recommend_query.arguments(query)))


@router.post(
    "/recommendations/batch",
    tags=["lists"],
    responses=giving(list[Recommendations], _413="Too large", _415="No JSON"),
)
async def batch(request: Request, body: Batch) -> Response:
    """A list for each of the users, in their order."""
    return answer(await _reader(request).recommend_many(**dict(body)))


@router.get("/similar", tags=["lists"], responses=giving(Recommendations))
async def similar(request: Request, query: SimilarQuery) -> Response:
    """The items most related to an item."""
    return answer(await _reader(request).similar(**_similar_query.arguments(query)))


@router.get("/explain", tags=["lists"], responses=giving(list[Reason]))
async def explain(request: Request, user: Id, item: Id, seed: Seed = 0, at: At = None) -> Response:
    """The parts of an item's score in a user's list, largest first."""
    return answer(await _reader(request).explain(user, item, seed, at=at))


@router.get("/topics", tags=["topics and tags"], responses=giving(list[Topic], _404="No such id"))
async def topics(
    request: Request,
    topic_id: Annotated[Text, Query(alias="id")] = "",
    item: Text = "",
    user: Text = "",
    k: Count = 10,
) -> Response:
    """All topics, largest first, with `k` items each. Or one, an item's, or a user's."""
    reader = _reader(request)
    if topic_id:
        found = await reader.topic(topic_id, k)
        return answer([found]) if found else problem(404, "no topic has this `id` now", "id")
    if item:
        return answer(await reader.item_topics(item, k))
    return answer(await (reader.user_topics(user, k) if user else reader.topics(k)))


@router.get("/tags", tags=["topics and tags"], responses=giving(list[str]))
async def suggested_tags(request: Request, item: Id, user: Text = "", k: Count = 5) -> Response:
    """The tags that a user is most likely to give an item."""
    return answer(await _reader(request).suggest_tags(user, item, k))


@router.get("/item-tags", tags=["topics and tags"], responses=giving(list[str]))
async def item_tags(request: Request, item: Id, k: Count = 10) -> Response:
    """The tags that an item has been given most."""
    return answer(await _reader(request).item_tags(item, k))


@router.get("/rank", tags=["browsing"], responses=giving(Ranks))
async def rank(
    request: Request, method: Literal["pagerank", "hits"] = "pagerank", k: Count = 10
) -> Response:
    """The top of PageRank, or the hubs and authorities of HITS."""
    reader = _reader(request)
    return answer(await (reader.hits(k) if method == "hits" else reader.pagerank(k)))


@router.get("/history", tags=["browsing"], responses=giving(list[str]))
async def history(request: Request, user: Id, k: Count = 10) -> Response:
    """What a user has watched, newest first."""
    return answer(await _reader(request).history(user, k))


@router.get("/titles", tags=["browsing"], responses=giving(dict[str, str]))
async def titles(request: Request, item: Several) -> Response:
    """The titles of those items that have one. `item` is repeatable."""
    return answer(await _reader(request).titles(item))


@router.get("/search", tags=["browsing"], responses=giving(list[str]))
async def search(request: Request, q: Text = "", k: Count = 10) -> Response:
    """Items whose titles have all the words in `q`, the trending ones first."""
    return answer(await _reader(request).search(q, k))


@router.get("/status", tags=["operations"], responses=giving(ServerStatus))
async def status(request: Request) -> Response:
    """What the workers have applied, and how much work they have left."""
    reader = _reader(request)
    takes_events = request.app.state.kafka is not None
    fields = msgspec.structs.asdict(await reader.status())
    now = await reader.stream_time()
    return answer(ServerStatus(**fields, stream_time=now, takes_events=takes_events))
