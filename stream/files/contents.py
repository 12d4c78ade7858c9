"""Decides what a table holds, and which of its roles matter for that."""

from ...store.errors import FileError
from ...store.events import ITEM_TIMES
from . import cells
from .columns import USUAL_NAMES, holds_tokens, listed
from .hiding import find_hidden, warn_of_unread_flags
from .layout import Layout
from .time_columns import is_time_of_activity, likeliest_time

__all__: list[str] = []

TIME_ROLES = ("ts", "clock", "day", "month", "year")
FRACTION_ROLES = ("fraction", "percent", "played", "duration")
OPINION_ROLES = ("rating", "label", "liked", "disliked")
SERVING_ROLES = ("hidden", "visible")
METADATA_ROLES = (
    "title",
    "description",
    "tags",
    "attributes",
    "language",
    *ITEM_TIMES,
    *SERVING_ROLES,
)
LINK_ROLES = (("source", "target"), ("weight", "kind", *TIME_ROLES))
ROLES_BY_CONTENTS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "watches": (
        ("user", "item"),
        ("items", "list_id", "type", "weight", *FRACTION_ROLES, *OPINION_ROLES, *TIME_ROLES),
    ),
    "sequences": (("user", "item"), ()),
    "tags": (("item", "tag"), ("user", *TIME_ROLES)),
    "catalogue": (("item",), METADATA_ROLES),
    "user-links": LINK_ROLES,
    "item-links": LINK_ROLES,
    "tag-links": LINK_ROLES,
    "events": (("type",), (*USUAL_NAMES, "items", "list_id", *OPINION_ROLES)),
}
"""The roles that each kind of table needs, and those that it can use."""


def find_contents(layout: Layout, has_own_types: bool, has_known_types: bool) -> str:
    """Return what a table holds, as a key of `ROLES_BY_CONTENTS`.

    Args:
        layout: The table. A history's title becomes its item, if it has no other.
        has_own_types: Whether the `type` column holds the names of our events.
        has_known_types: Whether it holds any known word for what a user did.
    """
    roles = layout.roles
    contents: str | None = layout.options.contents
    if {"user", "friend"} <= roles.keys() and "item" not in roles:
        roles |= {"source": roles["user"], "target": roles["friend"]}
        contents = contents or "user-links"
    if not contents and has_own_types:
        return "events"
    contents = contents or _guess_contents(layout, has_known_types)
    if contents == "watches" and layout.lacks("item") and "items" not in layout.roles:
        _take_title_for_item(layout)
    if contents == "catalogue":
        _check_catalogue(layout)
    return contents


def _guess_contents(layout: Layout, has_known_types: bool) -> str:
    roles = layout.roles
    if not roles.keys() & {"item", "items", "user"} and roles.keys() & {"source", "target"}:
        return "item-links"
    if "user" in roles:
        return "tags" if "tag" in roles and not has_known_types else "watches"
    if _is_history(layout, has_known_types):
        return "watches"
    has_flags = any(layout.fitting(role, cells.is_flag) is not None for role in SERVING_ROLES)
    if roles.keys() & METADATA_ROLES or has_flags:
        return "catalogue"
    return "tags" if "tag" in roles else "watches"


def _is_history(layout: Layout, has_known_types: bool) -> bool:
    """Return whether a table with no users says what one person did, and is no catalogue."""
    roles = layout.roles
    time = likeliest_time(layout)
    has_shares = bool(roles.keys() & {"played", "fraction", "percent"})
    if time is not None:
        has_no_ids = "item" not in roles and "title" in roles
        if has_no_ids or has_known_types or "titleurl" in layout.keys:
            return True
        # A catalogue may say how long a game takes, or when a film was last viewed.
        is_entry = "last" in layout.keys[time] or ("id" in layout.keys and "title" in roles)
        if not is_entry and (has_shares or is_time_of_activity(layout.names[time])):
            return True
    if layout.options.user is None or "tag" in roles:
        return False
    is_described = roles.keys() & {*METADATA_ROLES} - {"title"} and not layout.is_given("item")
    return has_known_types or has_shares or (time is not None and not is_described)


def _take_title_for_item(layout: Layout) -> None:
    """Let the title be the item of a log, but not the `name` in a table of users."""
    roles = layout.roles
    if "title" not in roles or ("user" in roles and layout.keys[roles["title"]] == "name"):
        return
    places = [roles["title"], *layout.named(USUAL_NAMES["title"])]
    place = next((place for place in places if "artist" not in layout.keys[place]), places[0])
    if "user" not in roles or likeliest_time(layout) is not None or layout.named(["rating"]):
        layout.guess("item", place, "is the item")


def _check_catalogue(layout: Layout) -> None:
    """Settle the roles of a catalogue, and say what suggests that it is misread."""
    roles = layout.roles
    report = layout.report
    if "tag" in roles:
        roles.setdefault("tags", roles["tag"])
    for place in layout.named(["class"]) if layout.lacks("tags") else ():
        if holds_tokens(layout.names[place]):
            layout.guess("tags", place, "holds the tags")
    if not any(map(cells.HAS_DIGIT.search, layout.values_of("published"))):
        roles.pop("published", None)  # It says whether an item is published, and not when.
    find_hidden(layout)
    warn_of_unread_flags(layout)
    if layout.options.contents is None and layout.options.user is not None:
        report.warn("it is read as a catalogue: if it is what --user saw, give --contents watches")
    elif layout.options.contents is None and "ts" in layout.roles:
        report.guess(
            "it is a catalogue, since it has no users: for one person's history, give --user ID"
        )
    if not layout.repeats(layout.roles.get("item")):
        return
    ids = [place for place in layout.named(["id"]) if not layout.repeats(place)]
    if ids and not layout.is_given("item"):
        layout.guess("item", ids[0], f"is the item, since `{layout.name_of('item')}` repeats")
    elif layout.options.contents is None:
        report.warn(
            "it is read as a catalogue, in which an item's last row wins, but items repeat: "
            "for a log, give --column user=NAME, or --user ID and --contents watches"
        )


def needed_roles(layout: Layout, contents: str) -> dict[str, int]:
    """Return the columns of the roles that matter for a table's contents.

    Raises:
        FileError: A role that is needed has no column.
    """
    roles = layout.roles
    needed, optional = ROLES_BY_CONTENTS[contents]
    missing = [role for role in needed if role not in roles]
    if "items" in roles and "items" in optional and "item" in missing:
        missing.remove("item")
    if layout.options.user is not None and "user" in missing:
        missing.remove("user")
    if missing:
        role = missing[0]
        raise FileError(
            f"none of its columns {listed(layout.names)} is the {role}: name it with "
            f"--column {role}=NAME, {_other_remedy(layout, role)}"
        )
    for together in (("played", "duration"), ("day", "month", "year")):
        if not roles.keys() >= set(together) or ("ts" in roles and "day" in together):
            given = {role for role in together if role in roles and layout.is_given(role)}
            if given - {"played"}:
                raise FileError(f"--column {min(given)}= needs all of {', '.join(together)}")
            roles = {role: at for role, at in roles.items() if role not in {*together} - {"played"}}
    return {role: roles[role] for role in (*needed, *optional) if role in roles}


def _other_remedy(layout: Layout, missing: str) -> str:
    """Return what else a user can do about a table that lacks a role."""
    roles = layout.roles
    is_keyed = likeliest_time(layout) is None and not layout.options.contents
    if missing == "item" and "user" in roles and is_keyed and not layout.repeats(roles["user"]):
        return "or leave the file out if it describes users, since such a table is not needed"
    if missing != "user":
        return "or say what the file holds with --contents"
    remedy = "or say what the file holds with --contents"
    if "item" in roles and not layout.repeats(roles["item"]):
        remedy = "or give --contents catalogue if it describes items"
    return f"give --user ID if it is one person's history, {remedy}"
