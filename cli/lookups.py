"""Commands that read Redis."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from ..store import Recommendations, RipplerecError, Settings, SettingsError
from ..store.ranking.ranker import Ranker
from ..store.ranking.request import OPTIONS
from .list_options import ListFlags, time_flag
from .options import AsJson, open_reader
from .output import out, plain, print_json, print_list, print_ranks, print_topics, table

if TYPE_CHECKING:
    from ..store import Reader

__all__: list[str] = []

Count = Annotated[int, Option("-k", "--k", min=0, help="How many.")]

_recommend_flags = ListFlags(Ranker.recommend)
_similar_flags = ListFlags(Ranker.similar)


def _repeatable(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=f"{text} Repeatable.")


@_recommend_flags.added_to
def recommend(settings: Settings, as_json: AsJson = False, **flags: Any) -> None:
    """Show a user's list."""
    with open_reader(settings) as reader:
        _show(reader, reader.recommend(**_recommend_flags.arguments(flags)), as_json)


@_similar_flags.added_to
def similar(settings: Settings, as_json: AsJson = False, **flags: Any) -> None:
    """Show the items related to an item."""
    with open_reader(settings) as reader:
        _show(reader, reader.similar(**_similar_flags.arguments(flags)), as_json)


def tags(
    settings: Settings,
    user: Annotated[str, Argument(metavar="USER")],
    item: Annotated[str, Argument(metavar="ITEM")],
    k: Count = 5,
    as_json: AsJson = False,
) -> None:
    """Suggest tags for a user to give an item."""
    with open_reader(settings) as reader:
        found = reader.suggest_tags(user, item, k)
    if as_json:
        print_json(found)
    else:
        out.print("\n".join(map(plain, found)) or "no tags to suggest")


def rank(
    settings: Settings,
    method: Annotated[Literal["pagerank", "hits"] | None, Argument(help="Default: both.")] = None,
    user: Annotated[list[str] | None, _repeatable("ID", "Teleport to this user.")] = None,
    item: Annotated[list[str] | None, _repeatable("ID", "Teleport to this item.")] = None,
    tag: Annotated[list[str] | None, _repeatable("TAG", "Teleport to this tag.")] = None,
    k: Count = 10,
    as_json: AsJson = False,
) -> None:
    """Show the top of PageRank, personalised or not, and the hubs and authorities of HITS."""
    is_personal = bool(user or item or tag)
    if is_personal and method == "hits":
        raise SettingsError("--user, --item and --tag are for PageRank")
    found = {}
    with open_reader(settings) as reader:
        if method != "hits":
            found["pagerank"] = reader.pagerank(
                k, users=user or (), items=item or (), tags=tag or ()
            )
        if method != "pagerank" and not is_personal:
            found["hits"] = reader.hits(k)
        titles = reader.titles(item for ranks in found.values() for item in ranks.items)
    if as_json:
        print_json(found)
    else:
        print_ranks(found, titles)


def explain(
    settings: Settings,
    user: Annotated[str, Argument(metavar="USER")],
    item: Annotated[str, Argument(metavar="ITEM")],
    at: Annotated[float | None, time_flag("at", OPTIONS["at"])] = None,
    as_json: AsJson = False,
) -> None:
    """Show which of a user's items and tags, and which signals, lead to an item."""
    with open_reader(settings) as reader:
        found = reader.explain(user, item, at=at)
        titles = reader.titles(reason.name for reason in found if reason.kind == "item")
    if as_json:
        print_json(found)
        return
    has_signals = any(reason.signal for reason in found)
    rows = table("share", "through", "", *(["signal"] if has_signals else []))
    for reason in found:
        share = reason.score / sum(other.score for other in found)
        name = titles.get(reason.name, reason.name) if reason.kind in ("item", "tag") else ""
        signal = [reason.signal] if has_signals else []
        percent = "<1%" if 0 < share < 0.01 else f"{share:.0%}"
        rows.add_row(percent, reason.kind, plain(name), *signal)
    out.print(rows if found else "the item has no score for this user")


def topics(
    settings: Settings,
    topic_id: Annotated[str | None, Argument(metavar="[ID]", help="Only this topic.")] = None,
    item: Annotated[str | None, Option(metavar="ID", help="Only this item's topics.")] = None,
    user: Annotated[str | None, Option(metavar="ID", help="Only this user's topics.")] = None,
    k: Annotated[int | None, Option("-k", "--k", min=0, help="How many items of each.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show the topics, largest first, with their best items."""
    if [topic_id, item, user].count(None) < 2:
        raise SettingsError("give only one of a topic's id, --item and --user")
    if k is None and not as_json:
        k = 3 if topic_id is None else 20
    with open_reader(settings) as reader:
        if topic_id is not None:
            if not (one := reader.topic(topic_id, k)):
                raise RipplerecError(
                    f"there is no topic {topic_id!r}: `ripplerec topics` lists them"
                )
            found = [one]
        elif item is not None:
            found = reader.item_topics(item, k)
        else:
            found = reader.topics(k) if user is None else reader.user_topics(user, k)
        if as_json:
            print_json(found)
        else:
            print_topics(found, reader.titles(item for topic in found for item in topic.items))


def _show(reader: "Reader", result: Recommendations, as_json: bool) -> None:
    if as_json:
        print_json(result)
    else:
        print_list(result, reader.titles(result.items))
