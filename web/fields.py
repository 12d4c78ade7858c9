"""What requests may hold."""

from typing import Annotated, Any

from fastapi import Query
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StrictInt, StringConstraints

from ..store.events import MAX_ID_LENGTH
from ..store.ranking.ranker import BIAS

__all__: list[str] = []

MAX_K = 1000
MAX_LISTED = 1000
MAX_FACETS = 32
MAX_USERS = 200

Text = Annotated[str, StringConstraints(max_length=MAX_ID_LENGTH)]
Id = Annotated[str, StringConstraints(min_length=1, max_length=MAX_ID_LENGTH)]
Pair = Annotated[str, StringConstraints(pattern="=", max_length=2 * MAX_ID_LENGTH)]
Count = Annotated[int, Field(ge=0, le=MAX_K, description="How many.")]
Seed = Annotated[int, Field(ge=0, le=2**32, description="Decides a Pixie walk.")]


def _without_blanks(texts: list[str]) -> list[str]:
    return list(filter(None, texts))


Texts = Annotated[list[Text], AfterValidator(_without_blanks)]
Several = Annotated[Texts, Query(default_factory=list, max_length=MAX_LISTED)]


def _repeatable(most: int, text: str) -> Any:
    return Field(default_factory=list, max_length=most, description=f"{text} Repeatable.")


class ListQuery(BaseModel):
    user: Text = Field("", description="Left out for a visitor who is not known.")
    k: Count = 10
    recent: Texts = _repeatable(MAX_LISTED, "An item just watched, newest first.")
    exclude: Texts = _repeatable(MAX_LISTED, "An item to leave out.")
    topic: Text = Field("", description="The id of a topic to keep to.")
    spread: bool = Field(False, description="Vary the list over topics.")
    tag: Texts = _repeatable(MAX_FACETS, "An interest to start from.")
    with_tag: Texts = _repeatable(MAX_FACETS, "Keep to items with this tag.")
    with_attribute: list[Pair] = _repeatable(MAX_FACETS, "Keep to items with `NAME=VALUE`.")
    prefer: list[Pair] = _repeatable(MAX_FACETS, "Lean towards items with `NAME=VALUE`.")
    bias: float = Field(BIAS, ge=0, le=1, description="How strongly to prefer.")
    seed: Seed = 0


class Batch(BaseModel):
    model_config = ConfigDict(extra="forbid")

    users: list[Id | StrictInt] = Field(max_length=MAX_USERS)
    k: Count = 10
    exclude: list[Id | StrictInt] = Field([], max_length=MAX_LISTED)
    with_tags: list[Id] = Field([], max_length=MAX_FACETS)
    with_attributes: dict[Text, Text] = Field({}, max_length=MAX_FACETS)


def attributes(pairs: list[str]) -> dict[str, str]:
    return {name: value for name, _, value in (pair.partition("=") for pair in pairs)}
