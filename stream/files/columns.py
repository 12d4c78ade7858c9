"""Finds the role of each column from its name, and what a table with those roles holds.

A *role* is what a column means, such as `user` or `ts`. Names are compared in their `folded` form.
"""

import re
from collections.abc import Iterable, Sequence

from ...store.errors import FileError
from ...store.events import ITEM_TIMES
from .options import FileOptions

__all__: list[str] = []


SECONDS_PER_UNIT = {"": 1, "ms": 1e-3, "min": 60, "minutes": 60} | dict.fromkeys(
    ["seconds", "secs", "sec", "s"], 1
)
"""The units that the name of a column of durations may end in."""
ITEM_WORDS = "item video movie article product track song book film asset content post news artist"
USER_WORDS = "user viewer customer visitor member account profile client"
ID_ENDINGS = ("id", "", "uuid", "key", "idx")


def _names(words: str, endings: Iterable[str] = ("",)) -> list[str]:
    """Return each of the space-separated `words` with each of the `endings`."""
    return [word + ending for ending in endings for word in words.split()]


USUAL_NAMES: dict[str, list[str]] = {
    "type": _names("type eventtype event action"),
    "user": _names(USER_WORDS, ID_ENDINGS) + _names("uid username"),
    "item": _names(ITEM_WORDS, ID_ENDINGS) + _names("clickarticleid iid sku asin isbn"),
    "tag": _names("tag tagvalue tagname tagid keyword hashtag"),
    "ts": _names(
        "ts timestamp clicktimestamp eventtime eventtimestamp datetime watchedat viewedat playedat "
        "clickedat createdat unixtime epoch time date watchdate viewdate eventdate",
        ("", "ms", "utc"),
    ),
    "clock": _names("time timeofday"),
    "day": ["day"],
    "month": ["month"],
    "year": ["year"],
    "fraction": _names("fraction watchedfraction watchfraction watchratio watchedshare"),
    "percent": _names("percent percentage pct", ("", "watched")) + _names("watchedpercent"),
    "played": _names("playtime watchtime played watchduration playduration", SECONDS_PER_UNIT),
    "duration": _names("duration videoduration length videolength", SECONDS_PER_UNIT),
    "weight": _names("weight playcount plays count"),
    "title": _names("title name") + _names(ITEM_WORDS, ("title", "name")),
    "description": _names("description summary overview synopsis"),
    "tags": _names("tags genres genre categories category keywords"),
    "attributes": ["attributes"],
    "language": _names("language lang"),
    "published": _names("published publishedat publishdate publisheddate releasedate uploaddate"),
    "available_from": _names("availablefrom"),
    "available_until": _names("availableuntil availableto"),
    "source": _names("source src from fromnode", ID_ENDINGS),
    "target": _names("target dst to tonode", ID_ENDINGS),
    "friend": _names("friend", ID_ENDINGS),
    "kind": ["kind"],
}
"""The folded names that a column of each role usually has, likeliest first."""

TIME_ROLES = ("ts", "clock", "day", "month", "year")
FRACTION_ROLES = ("fraction", "percent", "played", "duration")
METADATA_ROLES = ("title", "description", "tags", "attributes", "language", *ITEM_TIMES)
LINK_ROLES = (("source", "target"), ("weight", "kind", *TIME_ROLES))
ROLES_BY_CONTENTS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "watches": (("user", "item"), ("weight", *FRACTION_ROLES, *TIME_ROLES)),
    "sequences": (("user", "item"), ()),
    "tags": (("item", "tag"), ("user", *TIME_ROLES)),
    "catalogue": (("item",), METADATA_ROLES),
    "user-links": LINK_ROLES,
    "item-links": LINK_ROLES,
    "tag-links": LINK_ROLES,
    "events": (("type",), tuple(USUAL_NAMES)),
}
"""The roles that each kind of table needs, and those that it can use."""

_KNOWN_NAMES = {name for names in USUAL_NAMES.values() for name in names} | {"id"}


def folded(name: str) -> str:
    """Return a column's name without case, spaces, punctuation or a RecBole type."""
    name = re.sub(r":(token|float)(_seq)?$", "", name.strip()).replace("%", "percent")
    return re.sub(r"[\W_]+", "", name.casefold())


def header_score(cells: Sequence[str], options: FileOptions) -> int:
    """Return how many of a line's `cells` are a role's usual name, or one that `options` give."""
    known_names = _KNOWN_NAMES | set(map(folded, options.columns.values()))
    return len(set(map(folded, cells)) & known_names - {""})


def find_roles(names: Sequence[str], options: FileOptions) -> dict[str, int]:
    """Return the index of the column for each role that a header has.

    Args:
        names: The names in the header.
        options: The user's options, whose `columns` go before the usual names.

    Raises:
        FileError: An option names no role or no column, or two columns have a role's name.
    """
    folded_names = list(map(folded, names))
    roles: dict[str, int] = {}
    for role, name in options.columns.items():
        if role not in USUAL_NAMES:
            raise FileError(f"--column {role}=: the roles are {', '.join(USUAL_NAMES)}")
        if name and name not in names and folded(name) not in folded_names:
            raise FileError(f"--column {role}={name}: its columns are {_listed(names)}")
        if name:
            roles[role] = names.index(name) if name in names else folded_names.index(folded(name))
    if "date" in folded_names and "time" in folded_names and "ts" not in options.columns:
        roles |= {"ts": folded_names.index("date"), "clock": folded_names.index("time")}
    for role, usual in USUAL_NAMES.items():
        matches = (folded_names.index(key) for key in usual if key in folded_names)
        column = next((column for column in matches if column not in roles.values()), None)
        if column is not None and role not in roles and role not in options.columns:
            if folded_names.count(folded_names[column]) > 1:
                raise FileError(f"two columns are named {names[column]!r}: rename one")
            roles[role] = column
    has_item_id = "item" in roles and folded_names[roles["item"]].endswith("id")
    has_item = "item" in options.columns or has_item_id
    if "id" in folded_names and "user" not in roles and not has_item:  # as in a catalogue
        roles["item"] = folded_names.index("id")
    return roles


def find_contents(
    roles: dict[str, int], names: Sequence[str], options: FileOptions, has_types: bool
) -> tuple[str, dict[str, int]]:
    """Return what a table holds, and the columns of the roles that matter for that.

    Args:
        roles: The index of the column for each role, from `find_roles`.
        names: The names in the header.
        options: The user's options, whose `contents` go before a guess.
        has_types: Whether the `type` column holds the names of event types.

    Raises:
        FileError: A role that is needed has no column.
    """
    roles = dict(roles)
    contents: str | None = options.contents
    if {"user", "friend"} <= roles.keys() and "item" not in roles:
        roles |= {"source": roles["user"], "target": roles["friend"]}
        contents = contents or "user-links"
    contents = contents or ("events" if has_types else _guess_contents(roles))
    if contents == "catalogue" and "tag" in roles:
        roles.setdefault("tags", roles["tag"])
    needed, optional = ROLES_BY_CONTENTS[contents]
    for role in needed:
        if role not in roles:
            raise FileError(
                f"none of its columns {_listed(names)} is the {role}: name it with "
                f"--column {role}=NAME, or say what the file holds with --contents"
            )
    for together in (("played", "duration"), ("day", "month", "year")):
        if not roles.keys() >= set(together) or ("ts" in roles and "day" in together):
            if given := options.columns.keys() & together & roles.keys():
                raise FileError(f"--column {min(given)}= needs all of {', '.join(together)}")
            roles = {role: column for role, column in roles.items() if role not in together}
    return contents, {role: roles[role] for role in (*needed, *optional) if role in roles}


def _guess_contents(roles: dict[str, int]) -> str:
    if "item" not in roles and roles.keys() & {"source", "target"} and "user" not in roles:
        return "item-links"
    if "user" in roles:
        return "tags" if "tag" in roles else "watches"
    if roles.keys() & METADATA_ROLES:
        return "catalogue"
    return "tags" if "tag" in roles else "watches"


def seconds_per_unit(name: str) -> float:
    """Return the seconds in the unit that a column's name ends in, or 1 if it names none."""
    units = (unit for unit in SECONDS_PER_UNIT if unit and folded(name).endswith(unit))
    return SECONDS_PER_UNIT[next(units, "")]


def _listed(names: Sequence[str]) -> str:
    return f"{list(names)!r:.200}"
