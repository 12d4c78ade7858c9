"""What requests may hold. The fields of lists derive from the options of `Request`."""

import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal

from fastapi import Query
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    StrictBool,
    StrictFloat,
    StrictInt,
    StringConstraints,
    ValidationError,
    ValidationInfo,
    create_model,
)

from ..store.normalisation import MAX_ID_LENGTH
from ..store.ranking.arguments import optional_time
from ..store.ranking.request import (
    MAPPINGS,
    MAX_LISTED,
    OPTIONS,
    ListKind,
    Option,
    Shape,
)
from ..store.ranking.rows import ROW_KINDS
from ..store.ranking.signatures import OfferedOption, options_of
from ..store.ranking.text_options import PAIR_FORMS, mapping_in
from .misspellings import refuse_misspelt_filters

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
        case Shape.TEXT | Shape.TIME | Shape.SWITCH:
            return Field(description=option.help)
        case _:
            return Field(max_length=option.limit, description=option.help)


Text = Annotated[str, StringConstraints(max_length=MAX_ID_LENGTH)]
Id = Annotated[str, StringConstraints(min_length=1, max_length=MAX_ID_LENGTH)]
Pair = Annotated[str, StringConstraints(pattern="=", max_length=2 * MAX_ID_LENGTH)]
Texts = Annotated[list[Text], AfterValidator(_without_blanks)]
Several = Annotated[Texts, Query(default_factory=list, max_length=MAX_LISTED)]
Count = Annotated[int, _limits(OPTIONS["k"])]
Time = Annotated[float | None, AfterValidator(_checked_time)]
_Scalar = StrictBool | StrictInt | Annotated[StrictFloat, Field(allow_inf_nan=False)] | str

_REPEATABLE = (Shape.TEXTS, Shape.CONDITIONS, *MAPPINGS)
"""A query string repeats the parameter of an option that has one of these shapes."""
_SCALAR_TYPES: dict[Shape, Any] = {
    Shape.TEXT: Text,
    Shape.INTEGER: int,
    Shape.SHARE: float,
    Shape.TIME: Time,
    Shape.SWITCH: bool,
}
_QUERY_TYPES: dict[Shape, Any] = (
    _SCALAR_TYPES
    | dict.fromkeys((Shape.CONDITIONS, *MAPPINGS), list[str])
    | {Shape.TEXTS: Texts, Shape.PAIRS: list[Pair]}
)
_BODY_TYPES: dict[Shape, Any] = _SCALAR_TYPES | {
    Shape.TEXT: Id | StrictInt,
    Shape.TIME: Annotated[StrictFloat | None, AfterValidator(_checked_time)],
    Shape.TEXTS: list[Id | StrictInt],
    Shape.PAIRS: dict[Text, _Scalar | Annotated[list[_Scalar], Field(min_length=1)]],
    Shape.CONDITIONS: str | list[str],
    Shape.FACTORS: dict[str, StrictFloat],
    Shape.COUNTS: dict[Text, StrictInt],
    Shape.PINS: dict[Text, Id | StrictInt],
}
_BODY_TYPES_BY_NAME: dict[str, Any] = {
    "topic": Text,
    "params": dict[Text, _Scalar | list[_Scalar]],
    "recent": list[Id | StrictInt | dict[str, Any]],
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
        self.fields = frozenset(fields)
        self._model: type[BaseModel] = model
        self._repeatable = {
            name for name, offered in self._options.items() if offered.option.shape in _REPEATABLE
        }
        self.no_user = {"user": None} if "user" in fields else {}
        """The argument that stands for a `user` who is left out, since some methods need one."""

    def validated(self, pairs: Iterable[tuple[str, str]]) -> BaseModel | None:
        """Return what FastAPI makes of a query's names and values, or None if it refuses them."""
        values: dict[str, Any] = {}
        for parameter, value in pairs:
            if parameter in self._repeatable:
                values.setdefault(parameter, []).append(value)
            else:
                values[parameter] = value
        try:
            return self._model.model_validate(values)
        except ValidationError:
            return None

    def arguments(self, query: BaseModel) -> dict[str, Any]:
        """Return a validated query string as the method's arguments, without its defaults."""
        arguments: dict[str, Any] = dict(self.no_user)
        for parameter in filter(query.model_fields_set.__contains__, self._options):
            value = getattr(query, parameter)
            offered = self._options[parameter]
            if value == [] and not offered.is_required:
                continue
            if offered.option.shape in MAPPINGS:
                value = mapping_in(value, offered.option.shape, parameter)
            elif offered.option.shape is Shape.TEXT:
                value = value or None
            arguments[offered.name] = value
        return arguments


class ListBody(BaseModel):
    """A JSON body with the arguments of a list, under their names in Python."""

    model_config = ConfigDict(extra="allow")

    def arguments(self) -> dict[str, Any]:
        """Return the arguments that were given, or raise `RuleError` for a misspelt filter."""
        refuse_misspelt_filters(self.model_extra or (), type(self).model_fields)
        fields = type(self).model_fields.keys() & self.model_fields_set
        return {name: value for name in fields if (value := getattr(self, name)) is not None}


class _StrictBody(ListBody):
    model_config = ConfigDict(extra="forbid")


def list_body(method: Callable[..., object], **fields: Any) -> Any:
    """Return the model of a body with the options of a list method, and any further fields."""
    name = f"{method.__name__.title()}Body"
    return create_model(name, __base__=ListBody, **fields, **_body_fields(options_of(method)))


def batch_body(method: Callable[..., object]) -> Any:
    """Return the model of a JSON body that has `users`, and the options of a list method."""
    users: Any = (list[Id | StrictInt], Field(max_length=MAX_USERS))
    fields = _body_fields(options_of(method))
    return create_model("Batch", __base__=_StrictBody, users=users, **fields)


def row_body(methods: type[object]) -> Any:
    """Return the model of a page's row, which has the options of all lists but `user`."""
    offered = [each for kind in ListKind for each in options_of(getattr(methods, kind.value))]
    optional = [each._replace(default=None, is_required=False) for each in offered]
    fields = _body_fields([each for each in optional if each.name != "user"])
    names: Any = (Literal[tuple(ROW_KINDS)], ...)
    return create_model("Row", __base__=ListBody, list=names, **fields)


def _body_fields(options: list[OfferedOption]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, option, default, is_required in options:
        annotation = _BODY_TYPES_BY_NAME.get(name, _BODY_TYPES[option.shape])
        if option.shape is not Shape.CONDITIONS:  # Its limit is not that of a text's length.
            annotation = _limited(annotation, option)
        if is_required:
            fields[name] = (annotation, ...)
        elif option.shape in (Shape.TEXTS, Shape.PAIRS):
            fields[name] = (annotation, [] if option.shape is Shape.TEXTS else {})
        elif default is None or default is inspect.Parameter.empty:
            fields[name] = (annotation | None, Field(None, description=option.help))
        else:
            fields[name] = (annotation, default)
    return fields


def _limited(value_type: Any, option: Option) -> Any:
    return Annotated[value_type, _limits(option)]


def _query_field(offered: OfferedOption) -> tuple[Any, Any]:
    """Return the annotation and the default of an option in a query string."""
    _, option, default, is_required = offered
    annotation = _limited(_QUERY_TYPES[option.shape], option)
    if option.shape in _REPEATABLE:
        form = f" Give it as `{PAIR_FORMS[option.shape]}`." if option.shape in MAPPINGS else ""
        description = f"{option.help}{form} Repeatable."
        if is_required:
            return annotation, Field(description=description)
        return annotation, Field(default_factory=list, description=description)
    if option.shape is Shape.TEXT:
        return (_limited(Id, option), ...) if is_required else (annotation, "")
    is_optional = default is None and option.shape is not Shape.TIME
    return (annotation | None if is_optional else annotation), default
