"""A request for a list, as one typed value.

Each field of `Request` is an option, and its annotation says how the option is checked and offered.
The methods of `Ranker`, the HTTP routes and the commands all derive their parameters from these
fields. To add an option, add a field, name it in the keywords of the lists that take it, and read
it in one of the stages that `lists` describes.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum, auto
from typing import Annotated, Any, NamedTuple, TypedDict, TypeVar, get_args, get_type_hints

import msgspec

from . import arguments
from .arguments import Id, RecentActivity

__all__: list[str] = []

DEFAULT_K = 10
DEFAULT_SEED = 0
MAX_LISTED = 1000
"""Over HTTP, a list holds at most this many items, and an option names at most this many."""
MAX_FACETS = 32
"""Over HTTP, an option names at most this many tags or attributes."""

_Method = TypeVar("_Method", bound=Callable[..., Any])


class Shape(Enum):
    """The form of an option's value, which decides how HTTP and the command line take it."""

    TEXT = auto()
    """An id or another text."""
    INTEGER = auto()
    """A whole number from 0."""
    SHARE = auto()
    """A number from 0 to 1."""
    TIME = auto()
    """A time in Unix seconds, which may be left out."""
    SWITCH = auto()
    """True or false."""
    TEXTS = auto()
    """A list of ids or tags, given by repeating the parameter."""
    PAIRS = auto()
    """A mapping, given by repeating the parameter as NAME=VALUE."""


class Option(NamedTuple):
    """How one field of a request is checked, and how it is offered outside Python."""

    shape: Shape
    check: Callable[[Any, str], Any]
    """A function of `arguments`, which turns the caller's value into that of the field."""
    help: str
    """One sentence for the OpenAPI document and for `--help`."""
    placeholder: str | None = None
    """What `--help` calls the value."""
    limit: int | None = None
    """Over HTTP, the largest integer, or the most entries of a list or a mapping."""
    parameter: str | None = None
    """Its name in a query string, if that is not the field's. The flag has the same name."""
    flag: str | None = None
    """Its name on the command line, if that is not its name in a query string."""


class Request(msgspec.Struct, frozen=True, kw_only=True):
    """Everything that decides a list, checked. Items, tags and attributes are fingerprints."""

    user: Annotated[
        str | None,
        Option(Shape.TEXT, arguments.optional_id_text, "Left out for a visitor who is not known."),
    ] = None
    item: Annotated[
        int | None,
        Option(Shape.TEXT, arguments.item_key, "The item that the list is related to."),
    ] = None
    k: Annotated[
        int,
        Option(Shape.INTEGER, arguments.count, "How many.", limit=MAX_LISTED),
    ] = DEFAULT_K
    recent: Annotated[
        Sequence[RecentActivity],
        Option(
            Shape.TEXTS,
            arguments.activities,
            "An item just watched, newest first.",
            placeholder="ITEM",
            limit=MAX_LISTED,
        ),
    ] = ()
    exclude: Annotated[
        Sequence[int],
        Option(
            Shape.TEXTS,
            arguments.item_keys,
            "An item to leave out.",
            placeholder="ITEM",
            limit=MAX_LISTED,
        ),
    ] = ()
    seed: Annotated[
        int,
        Option(Shape.INTEGER, arguments.unchecked, "Decides a Pixie walk.", limit=2**32),
    ] = DEFAULT_SEED
    topic: Annotated[
        str | None,
        Option(
            Shape.TEXT,
            arguments.unchecked,
            "The id of a topic to keep to.",
            placeholder="ID",
            flag="in_topic",  # `--topic` is the Kafka topic.
        ),
    ] = None
    spread: Annotated[
        bool,
        Option(Shape.SWITCH, arguments.unchecked, "Vary the list over topics."),
    ] = False
    tags: Annotated[
        Sequence[int],
        Option(
            Shape.TEXTS,
            arguments.tag_keys,
            "An interest to start from.",
            placeholder="TAG",
            limit=MAX_FACETS,
            parameter="tag",
        ),
    ] = ()
    with_tags: Annotated[
        Sequence[int],
        Option(
            Shape.TEXTS,
            arguments.tag_keys,
            "Keep to items with this tag.",
            placeholder="TAG",
            limit=MAX_FACETS,
            parameter="with_tag",
        ),
    ] = ()
    with_attributes: Annotated[
        Sequence[int],
        Option(
            Shape.PAIRS,
            arguments.attribute_keys,
            "Keep to items with this value of an attribute.",
            limit=MAX_FACETS,
            parameter="with_attribute",
        ),
    ] = ()
    prefer: Annotated[
        Sequence[int],
        Option(
            Shape.PAIRS,
            arguments.attribute_keys,
            "Lean towards items with this value of an attribute.",
            limit=MAX_FACETS,
        ),
    ] = ()
    bias: Annotated[
        float,
        Option(Shape.SHARE, arguments.unchecked, "How strongly to prefer."),
    ] = 0.9
    at: Annotated[
        float | None,
        Option(
            Shape.TIME,
            arguments.optional_time,
            "The request's time, in Unix seconds. Default: the stream's time.",
            placeholder="SECONDS",
        ),
    ] = None

    def __post_init__(self) -> None:
        """Check what depends on several options. Only `prefer` gives `bias` a meaning."""
        if self.prefer:
            arguments.share(self.bias, "bias")

    @property
    def required_facets(self) -> list[int]:
        """The tags and the values of attributes that every item in the list must have."""
        return [*self.with_tags, *self.with_attributes]


class ListKeywords(TypedDict, total=False):
    """The keyword-only options that every list takes, with the types that callers give."""

    at: float | None


class FilterKeywords(ListKeywords, total=False):
    """The keyword-only options of `recommend_many`."""

    with_tags: Iterable[Id]
    with_attributes: Mapping[str, str] | None


class RecommendKeywords(FilterKeywords, total=False):
    """The keyword-only options of `recommend`."""

    topic: str | None
    spread: bool
    tags: Iterable[Id]
    prefer: Mapping[str, str] | None
    bias: float


OPTIONS: dict[str, Option] = {
    name: get_args(annotation)[1]
    for name, annotation in get_type_hints(Request, include_extras=True).items()
}
"""The option of each field of `Request`, in the order of the fields."""


def make_request(accepted: Any, keywords: Mapping[str, object], **named: object) -> Request:
    """Check a caller's arguments, and return them as a request.

    Args:
        accepted: The typed dictionary above that lists the keywords of this list.
        keywords: The keyword-only arguments that the caller gave.
        named: The arguments that the method's own signature names.

    Raises:
        TypeError: A keyword is not one of this list's, or a value has the wrong type.
        ValueError: A value is out of range.
    """
    for name, value in keywords.items():
        if name not in accepted.__optional_keys__:
            raise TypeError(f"this list got an unexpected keyword argument {name!r}")
        named[name] = value
    return Request(**{name: OPTIONS[name].check(value, name) for name, value in named.items()})


def with_keywords_spelled_out(method: _Method) -> _Method:
    """Replace `**keywords` in a method's signature by one parameter for each of those options.

    `help`, the HTTP routes and the commands read the signature. Calls are not affected.
    """
    signature = inspect.signature(method)
    *parameters, variadic = signature.parameters.values()
    (accepted,) = get_args(variadic.annotation)
    annotations = get_type_hints(accepted)
    for name in filter(annotations.__contains__, OPTIONS):
        default = None if OPTIONS[name].shape is Shape.PAIRS else getattr(Request(), name)
        kind = inspect.Parameter.KEYWORD_ONLY
        parameters.append(
            inspect.Parameter(name, kind, default=default, annotation=annotations[name])
        )
    method.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return method


class OfferedOption(NamedTuple):
    """An option as one list takes it."""

    name: str
    option: Option
    default: Any
    """Its default in Python, or `inspect.Parameter.empty` if it has none."""
    is_required: bool
    """Whether a list cannot be made without it. A parameter that takes None is not required."""


def options_of(method: Callable[..., object]) -> list[OfferedOption]:
    """Return the options that a list method of `Ranker` takes, in the order of its parameters."""
    offered = []
    for name, parameter in inspect.signature(method).parameters.items():
        if name in OPTIONS:
            takes_none = type(None) in get_args(parameter.annotation)
            is_required = parameter.default is parameter.empty and not takes_none
            offered.append(OfferedOption(name, OPTIONS[name], parameter.default, is_required))
    return offered
