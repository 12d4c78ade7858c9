"""The routes that read Redis, apart from those of lists."""

from typing import Annotated, Literal

import msgspec
from fastapi import APIRouter, Depends, Query, Request, Response

from ..store import AsyncReader, Ranks, Status, Topic
from ..store.experiments.results import Experiment
from ..store.ranking.user_data import UserData
from ..store.records.entries import BlockedItem, CatalogueEntry
from .answers import answer, giving, problem
from .fields import Count, Id, Several, Text
from .misspellings import refuse_misspelt_filters

__all__: list[str] = []


async def _refuse_filters(request: Request) -> None:
    refuse_misspelt_filters(request.query_params, known=())


router = APIRouter(prefix="/v1", dependencies=[Depends(_refuse_filters)])


class ServerStatus(Status, frozen=True):
    """What the workers have applied, and what this server can do."""

    stream_time: float = 0.0
    """The time that the events have reached, in Unix seconds."""
    takes_events: bool = False
    """Whether this server sends posted events to Kafka."""


def _reader(request: Request) -> AsyncReader:
    reader: AsyncReader = request.app.state.reader
    return reader


@router.get("/topics", tags=["topics and tags"], responses=giving(list[Topic], _404="No such id"))
async def topics(
    request: Request,
    topic_id: Annotated[Text, Query(alias="id")] = "",
    item: Text = "",
    user: Text = "",
    k: Count = 10,
    hidden: Annotated[bool, Query(description="Also those that an editor has hidden.")] = False,
) -> Response:
    """All topics, largest first, with `k` items each. Or one, an item's, or a user's."""
    reader = _reader(request)
    if topic_id:
        found = await reader.topic(topic_id, k, hidden=hidden)
        return answer([found]) if found else problem(404, "no topic has this `id` now", "id")
    if item:
        return answer(await reader.item_topics(item, k))
    return answer(await (reader.user_topics(user, k) if user else reader.topics(k, hidden=hidden)))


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


@router.get("/items", tags=["browsing"], responses=giving(dict[str, CatalogueEntry]))
async def items(request: Request, item: Several) -> Response:
    """The catalogue's entries of those items that have one. `item` is repeatable."""
    return answer(await _reader(request).items(item))


@router.get("/known", tags=["browsing"], responses=giving(list[str]))
async def known(request: Request, item: Several) -> Response:
    """Those of the items that an event has named, and that are not taken down."""
    return answer(await _reader(request).known(item))


@router.get("/blocked", tags=["rules"], responses=giving(list[BlockedItem]))
async def blocked(request: Request) -> Response:
    """The latest 1,000 of the items that are blocked, newest first."""
    return answer(await _reader(request).blocked())


@router.get("/user-data", tags=["browsing"], responses=giving(UserData))
async def user_data(request: Request, user: Id) -> Response:
    """All that is kept about a user, as events with their times, newest first."""
    return answer(await _reader(request).user_data(user))


@router.get("/search", tags=["browsing"], responses=giving(list[str]))
async def search(
    request: Request,
    q: Text = "",
    k: Count = 10,
    unavailable: Annotated[bool, Query(description="Also those outside their windows.")] = False,
) -> Response:
    """Items whose titles have all the words in `q`, the best matches first."""
    return answer(await _reader(request).search(q, k, unavailable=unavailable))


@router.get("/experiments", tags=["operations"], responses=giving(list[Experiment]))
async def experiments(
    request: Request,
    history: Annotated[bool, Query(description="With each lift at earlier times.")] = False,
) -> Response:
    """Each variant's viewers, impressions, watch rate and lift, and whether it is decided."""
    return answer(await _reader(request).experiments(history=history))


@router.get("/status", tags=["operations"], responses=giving(ServerStatus))
async def status(request: Request) -> Response:
    """What the workers have applied, and how much work they have left."""
    reader = _reader(request)
    takes_events = request.app.state.kafka is not None
    fields = msgspec.structs.asdict(await reader.status())
    now = await reader.stream_time()
    return answer(ServerStatus(**fields, stream_time=now, takes_events=takes_events))
