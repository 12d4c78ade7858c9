"""What requests may hold. The fields of lists derive from the options of `Request`."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import Query
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    StrictFloat,
    StrictInt,
    StringConstraints,
    ValidationInfo,
    create_model,
)

from ..store.normalisation import MAX_ID_LENGTH
from ..store.ranking.arguments import optional_time
from ..store.ranking.request import MAX_LISTED, OPTIONS, OfferedOption, Option, Shape, options_of

__all__: list[str] = []

MAX_USERS = 200
"""One batch asks for the lists of at most this many users."""


def _without_blanks(texts: list[str]) -> list[str]:
    return list(filter(None, texts))


def _checked_time(seconds: float | None, field: ValidationInfo) -> float | None:
    return optional_time(seconds, field.field_name or "at")


def _limits(option: Option) -> Any:
    """Return the bounds and the description of an option's field."""
    match option.shape:
        case Shape.INTEGER:
            return Field(ge=0, le=option.limit, description=option.help)
        case Shape.SHARE:
            return Field(ge=0, le=1, description=option.help)
        case Shape.TEXTS | Shape.PAIRS:
            return Field(max_length=option.limit, description=option.help)
        case Shape.TEXT | Shape.TIME | Shape.SWITCH:
            return Field(description=option.help)


Text = Annotated[str, StringConstraints(max_length=MAX_ID_LENGTH)]
Id = Annotated[str, StringConstraints(min_length=1, max_length=MAX_ID_LENGTH)]
Pair = Annotated[str, StringConstraints(pattern="=", max_length=2 * MAX_ID_LENGTH)]
Texts = Annotated[list[Text], AfterValidator(_without_blanks)]
Several = Annotated[Texts, Query(default_factory=list, max_length=MAX_LISTED)]
Count = Annotated[int, _limits(OPTIONS["k"])]
Seed = Annotated[int, _limits(OPTIONS["seed"])]
Time = Annotated[float | None, AfterValidator(_checked_time)]
At = Annotated[Time, _limits(OPTIONS["at"])]

_SCALAR_TYPES: dict[Shape, Any] = {
    Shape.TEXT: Text,
    Shape.INTEGER: int,
    Shape.SHARE: float,
    Shape.TIME: Time,
    Shape.SWITCH: bool,
}
_QUERY_TYPES: dict[Shape, Any] = _SCALAR_TYPES | {Shape.TEXTS: Texts, Shape.PAIRS: list[Pair]}
_BODY_TYPES: dict[Shape, Any] = _SCALAR_TYPES | {
    Shape.TIME: Annotated[StrictFloat | None, AfterValidator(_checked_time)],
    Shape.TEXTS: list[Id | StrictInt],
    Shape.PAIRS: dict[Text, Text],
}


class ListQuery:
    """The query string of one kind of list.

    Args:
        method: The method of `Ranker` that makes the list, whose options the query string has.
    """

    def __init__(self, method: Callable[..., object]) -> None:
        self._options = {
            offered.option.parameter or offered.name: offered for offered in options_of(method)
        }
        fields: dict[str, Any] = {
            parameter: _query_field(offered) for parameter, offered in self._options.items()
        }
        model = create_model(f"{method.__name__}_query", **fields)
        self.annotation: Any = Annotated[model, Query()]
        """The annotation of the route's parameter that takes the query string."""

    def arguments(self, query: BaseModel) -> dict[str, Any]:
        """Return a validated query string as the method's arguments, by name."""
        arguments = {}
        for parameter, value in vars(query).items():
            offered = self._options[parameter]
            if offered.option.shape is Shape.PAIRS:
                value = dict(pair.split("=", 1) for pair in value)
            elif offered.option.shape is Shape.TEXT:
                value = value or None
            arguments[offered.name] = value
        return arguments


def batch_body(method: Callable[..., object]) -> Any:
    """Return the model of a JSON body that has `users`, and the options of a list method."""
    fields: dict[str, Any] = {"users": (list[Id | StrictInt], Field(max_length=MAX_USERS))}
    for name, option, default, _ in options_of(method):
        empty: dict[Shape, object] = {Shape.TEXTS: [], Shape.PAIRS: {}}
        annotation = _limited(_BODY_TYPES[option.shape], option)
        fields[name] = (annotation, empty.get(option.shape, default))
    return create_model("Batch", __config__=ConfigDict(extra="forbid"), **fields)


def _limited(value_type: Any, option: Option) -> Any:
    return Annotated[value_type, _limits(option)]


def _query_field(offered: OfferedOption) -> tuple[Any, Any]:
    """Return the annotation and the default of an option in a query string."""
    _, option, default, is_required = offered
    annotation = _limited(_QUERY_TYPES[option.shape], option)
    if option.shape in (Shape.TEXTS, Shape.PAIRS):
        form = " Give it as `NAME=VALUE`." if option.shape is Shape.PAIRS else ""
        description = f"{option.help}{form} Repeatable."
        return annotation, Field(default_factory=list, description=description)
    if option.shape is Shape.TEXT:
        return (_limited(Id, option), ...) if is_required else (annotation, "")
    return annotation, default
