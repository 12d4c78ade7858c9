"""Commands that read Redis, apart from those that show lists."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import msgspec
from typer import Argument, Option

from ..store import RipplerecError, Settings, SettingsError
from ..store.events import ITEM_TIMES
from .options import AsJson, open_reader
from .output import out, plain, print_json, print_ranks, print_topics, say, table, utc_time

if TYPE_CHECKING:
    from ..store import Reader, Topic

__all__: list[str] = []

Count = Annotated[int, Option("-k", "--k", min=0, help="How many.")]

_EVENT_DETAILS = ("tag", "source", "target", "fraction", "weight")


def _repeatable(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=f"{text} Repeatable.")


def items(
    settings: Settings,
    ids: Annotated[list[str], Argument(metavar="ITEM...")],
    as_json: AsJson = False,
) -> None:
    """Show what the catalogue says of some items."""
    with open_reader(settings) as reader:
        entries = reader.items(ids)
    for missing in (item for item in ids if item not in entries):
        say(f"{missing!r} is not in the catalogue, or is removed or blocked")
    if as_json:
        print_json(entries)
        return
    for entry in entries.values():
        rows = table("item", plain(entry["item"]))
        for name, value in entry.items():
            if name in ITEM_TIMES and isinstance(value, float):
                rows.add_row(name, utc_time(value))
            elif value and name not in ("item", "attributes"):
                rows.add_row(name, plain(", ".join(value) if isinstance(value, list) else value))
        for name, attribute in entry["attributes"].items():
            rows.add_row(plain(name), plain(msgspec.json.encode(attribute).decode()))
        out.print(rows, "")


def user_data(
    settings: Settings, user: Annotated[str, Argument(metavar="USER")], as_json: AsJson = False
) -> None:
    """Show all that is kept about a user, newest first."""
    with open_reader(settings) as reader:
        data = reader.user_data(user)
        titles = reader.titles(event["item"] for event in data["events"] if event.get("item"))
    if as_json:
        print_json(data)
        return
    rows = table("time (UTC)", "event", "item", "title", "")
    for event in data["events"]:
        item = event.get("item") or ", ".join(event.get("items", ()))
        details = (f"{name}={event[name]}" for name in _EVENT_DETAILS if name in event)
        cells = (item, titles.get(event.get("item", ""), ""), " ".join(details))
        rows.add_row(utc_time(event["ts"]), event["type"], *map(plain, cells))
    out.print(rows if data["events"] else "nothing is kept about this user")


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


def existing_topic(reader: "Reader", topic_id: str, k: int | None, hidden: bool) -> "Topic":
    """Return what `Reader.topic` does, or raise an error that says how to find an id."""
    if topic := reader.topic(topic_id, k, hidden=hidden):
        return topic
    raise RipplerecError(f"there is no topic {topic_id!r}: `ripplerec topics --hidden` lists them")


def topics(
    settings: Settings,
    topic_id: Annotated[str | None, Argument(metavar="[ID]", help="Only this topic.")] = None,
    item: Annotated[str | None, Option(metavar="ID", help="Only this item's topics.")] = None,
    user: Annotated[str | None, Option(metavar="ID", help="Only this user's topics.")] = None,
    k: Annotated[int | None, Option("-k", "--k", min=0, help="How many items of each.")] = None,
    hidden: Annotated[bool, Option("--hidden", help="Also the hidden ones.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show the topics, largest first, with their best items."""
    if [topic_id, item, user].count(None) < 2:
        raise SettingsError("give only one of a topic's id, --item and --user")
    if k is None and not as_json:
        k = 3 if topic_id is None else 20
    with open_reader(settings) as reader:
        if topic_id is not None:
            found = [existing_topic(reader, topic_id, k, hidden)]
        elif item is not None:
            found = reader.item_topics(item, k)
        else:
            found = reader.topics(k, hidden=hidden) if user is None else reader.user_topics(user, k)
        if as_json:
            print_json(found)
        else:
            print_topics(found, reader.titles(item for topic in found for item in topic.items))
