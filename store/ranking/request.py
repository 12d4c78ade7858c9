"""A request for a list, as one typed value.

Each field of `Request` is an option, and its annotation says how the option is checked and offered.
The methods of `Ranker`, the HTTP routes and the commands all derive their parameters from these
fields. To add an option, add a field, name it in the keywords of the lists that take it, and read
it in one of the stages that `lists` describes.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum, auto
from typing import (
    Annotated,
    Any,
    NamedTuple,
    TypedDict,
    get_args,
    get_origin,
    get_type_hints,
)

import msgspec

from ..attributes import Attribute
from ..filters import rule_set
from ..filters.rule_set import MAX_RULES, NO_RULES, RuleSet
from . import arguments
from .arguments import Activity, Id, RecentActivity

__all__: list[str] = []

DEFAULT_K = 10
DEFAULT_SEED = 0
MAX_LISTED = 1000
"""Over HTTP, a list holds at most this many items, and an option names at most this many."""
MAX_FACETS = 32
"""Over HTTP, an option names at most this many tags or attributes."""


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
    CONDITIONS = auto()
    """One text or several, which all apply. Outside Python, the parameter is repeated."""
    FACTORS = auto()
    """A mapping from filters to numbers, given as FILTER=FACTOR."""
    COUNTS = auto()
    """A mapping from names to whole numbers, given as NAME=NUMBER."""
    PINS = auto()
    """A mapping from positions to items, given as POSITION=ITEM."""


MAPPINGS = (Shape.PAIRS, Shape.FACTORS, Shape.COUNTS, Shape.PINS)


class ListKind(Enum):
    """What a list is ordered by. Each value is the method that makes it, and its name in a page."""

    RECOMMEND = "recommend"
    SIMILAR = "similar"
    TRENDING = "trending"
    LATEST = "latest"
    RERANK = "rerank"

    def __init__(self, name: str) -> None:
        self.is_personal = name in ("recommend", "rerank")
        """Whether the user's taste orders the list. If not, their history only leaves some out."""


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
        Option(
            Shape.TEXT,
            arguments.optional_id_text,
            "The user. Left out for a visitor who is not known.",
            placeholder="USER",
        ),
    ] = None
    item: Annotated[
        int | None,
        Option(
            Shape.TEXT,
            arguments.optional_item_key,
            "The item that the list is related to.",
            placeholder="ITEM",
        ),
    ] = None
    items: Annotated[
        Mapping[int, str],
        Option(
            Shape.TEXTS,
            arguments.named_items,
            "An item to rank.",
            placeholder="ITEM",
            limit=MAX_LISTED,
            parameter="item",
        ),
    ] = {}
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
            "The request's time, in Unix seconds. Default: now, and the stream's time to rank by.",
            placeholder="SECONDS",
        ),
    ] = None
    where: Annotated[
        Sequence[str],
        Option(
            Shape.CONDITIONS,
            rule_set.texts,
            "A filter, such as `age <= 12 and regions = :region`.",
            placeholder="FILTER",
            limit=MAX_RULES,
        ),
    ] = ()
    params: Annotated[
        Mapping[str, Attribute],
        Option(
            Shape.PAIRS,
            rule_set.parameter_values,
            "The value of a filter's :name.",
            limit=MAX_LISTED,
            parameter="param",
        ),
    ] = {}
    boost: Annotated[
        Mapping[str, float],
        Option(
            Shape.FACTORS,
            rule_set.boost_factors,
            "Multiply the scores of the items that pass a filter.",
            limit=MAX_RULES,
        ),
    ] = {}
    at_most: Annotated[
        Mapping[str, int],
        Option(
            Shape.COUNTS,
            rule_set.caps,
            "The most items for each value of an attribute.",
            limit=MAX_RULES,
        ),
    ] = {}
    pin: Annotated[
        Mapping[int, str],
        Option(Shape.PINS, rule_set.pins, "Put an item at a position, from 0.", limit=MAX_RULES),
    ] = {}
    repeats: Annotated[
        bool | None,
        Option(Shape.SWITCH, rule_set.optional_switch, "Let seen items come back."),
    ] = None
    explore: Annotated[
        float | None,
        Option(
            Shape.SHARE,
            rule_set.optional_share,
            "The share of places that go to new items. Default: 0, or the scenario's.",
        ),
    ] = None
    scenario: Annotated[
        Sequence[str],
        Option(
            Shape.CONDITIONS,
            rule_set.texts,
            "The name of a scenario of the worker, whose rules apply too.",
            placeholder="NAME",
            limit=MAX_RULES,
        ),
    ] = ()

    # These are no options. `make_request` sets them.
    kind: ListKind = ListKind.RECOMMEND
    is_topic_row: bool = False
    """Whether it is a page's row of the kind `topic`, which the page gives a topic."""
    rules: RuleSet = NO_RULES
    """The options from `where` to `explore`, with their filters read."""

    def __post_init__(self) -> None:
        """Check what depends on several options. Only `prefer` gives `bias` a meaning."""
        if self.prefer:
            arguments.share(self.bias, "bias")

    @property
    def required_facets(self) -> list[int]:
        """The tags and the values of attributes that every item in the list must have."""
        return [*self.with_tags, *self.with_attributes]


class ListKeywords(TypedDict, total=False):
    """The keyword-only options that every list takes, with the types that callers give.

    Attributes:
        with_tags: Tags that every item must have, from the catalogue or from any viewer.
        with_attributes: Values of attributes that every item must have.
        at: The request's time, in Unix seconds. Without it, windows and a filter's `now` go by the
            wall clock, and ranking by the stream's time.
        where: A filter, such as `age <= 12 and regions = :region`, or several that all apply. One
            that cannot be read raises `RuleError`, which is a `ValueError`.
        params: The value of each `:name` in the filters.
        boost: By filter, what the scores of the items that pass it are multiplied by.
        at_most: By attribute, the most items that may share a value of it.
        pin: By position from 0, an item to put there if it passes the filters and may be served.
        repeats: Whether seen items may come back. Disliked ones never do.
        explore: The share of places that go to new items, from 0 to 1. The default is 0.
        scenario: The name of a scenario that the worker publishes, whose rules apply too.
    """

    with_tags: Iterable[Id]
    with_attributes: Mapping[str, Attribute] | None
    at: float | None
    where: str | Sequence[str] | None
    params: Mapping[str, Any] | None
    boost: Mapping[str, float] | None
    at_most: Mapping[str, int] | None
    pin: Mapping[int, Id] | None
    repeats: bool | None
    explore: float | None
    scenario: str | Sequence[str] | None


class ActivityKeywords(ListKeywords, total=False):
    """The keyword-only options of the look-ups that name their user in the signature."""

    recent: Iterable[Activity]


class ViewerKeywords(ActivityKeywords, total=False):
    """The keyword-only options of the lists that need no user, and leave out what one has seen."""

    user: Id | None


class RecommendKeywords(ListKeywords, total=False):
    """The keyword-only options of `recommend`."""

    item: Id | None
    topic: str | None
    spread: bool
    tags: Iterable[Id]
    prefer: Mapping[str, Attribute] | None
    bias: float


OPTIONS: dict[str, Option] = {
    name: get_args(annotation)[1]
    for name, annotation in get_type_hints(Request, include_extras=True).items()
    if get_origin(annotation) is Annotated
}
"""The option of each field of `Request`, in the order of the fields."""

_RULE_DEFAULTS: dict[str, Any] = {
    "where": (),
    "params": {},
    "boost": {},
    "at_most": {},
    "pin": {},
    "repeats": None,
    "explore": None,
}


def checked(accepted: Any, keywords: Mapping[str, object], **named: object) -> dict[str, Any]:
    """Check a caller's arguments, and return them as fields of a request.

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
    return {name: OPTIONS[name].check(value, name) for name, value in named.items()}


def make_request(kind: ListKind, fields: Mapping[str, Any]) -> Request:
    """Return the request for a list with some `checked` fields, or raise `RuleError`."""
    if kind is ListKind.SIMILAR and fields.get("item") is None:
        raise TypeError("`similar` needs an `item`")
    if _RULE_DEFAULTS.keys().isdisjoint(fields):
        return Request(kind=kind, **fields)
    given = [fields.get(name, default) for name, default in _RULE_DEFAULTS.items()]
    return Request(kind=kind, rules=rule_set.read_rules(*given), **fields)
