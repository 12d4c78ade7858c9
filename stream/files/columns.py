"""Which column plays which role, by its usual names, and what a table with those roles holds."""

import re
from collections.abc import Iterable, Sequence

from ...store.errors import FileError
from .options import FileOptions

__all__: list[str] = []


SECONDS_PER_UNIT = {"": 1, "ms": 1e-3, "min": 60, "minutes": 60} | dict.fromkeys(
    ["seconds", "secs", "sec", "s"], 1
)
ITEMS = "item video movie article product track song book film asset content post news artist"
USERS = "user viewer customer visitor member account profile client"
IDS = ("id", "", "uuid", "key", "idx")


def _names(words: str, endings: Iterable[str] = ("",)) -> list[str]:
    return [word + ending for ending in endings for word in words.split()]


USUAL_NAMES: dict[str, list[str]] = {
    "type": _names("type eventtype event action"),
    "user": _names(USERS, IDS) + _names("uid username"),
    "item": _names(ITEMS, IDS) + _names("clickarticleid iid sku asin isbn"),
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
    "title": _names("title name") + _names(ITEMS, ("title", "name")),
    "description": _names("description summary overview synopsis"),
    "tags": _names("tags genres genre categories category keywords"),
    "attributes": ["attributes"],
    "language": _names("language lang"),
    "source": _names("source src from fromnode", IDS),
    "target": _names("target dst to tonode", IDS),
    "friend": _names("friend", IDS),
    "kind": ["kind"],
}
"""Folded names for each role, likeliest first."""

TIMES = ("ts", "clock", "day", "month", "year")
SHARES = ("fraction", "percent", "played", "duration")
TEXTS = ("title", "description", "tags", "attributes", "language")
LINKS = (("source", "target"), ("weight", "kind", *TIMES))
ROLES_BY_CONTENTS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "watches": (("user", "item"), ("weight", *SHARES, *TIMES)),
    "tags": (("item", "tag"), ("user", *TIMES)),
    "catalogue": (("item",), TEXTS),
    "user-links": LINKS,
    "item-links": LINKS,
    "tag-links": LINKS,
    "events": (("type",), tuple(USUAL_NAMES)),
}
"""The roles that each kind of table needs, and those that it can use."""

_KNOWN = {name for names in USUAL_NAMES.values() for name in names} | {"id"}


def folded(name: str) -> str:
    """A column's name without case, spaces, punctuation or a RecBole type."""
    name = re.sub(r":(token|float)(_seq)?$", "", name.strip()).replace("%", "percent")
    return re.sub(r"[\W_]+", "", name.casefold())


def header_score(cells: Sequence[str], options: FileOptions) -> int:
    """How many of a line's cells name a role."""
    return len(
        set(map(folded, cells)) & (_KNOWN | set(map(folded, options.columns.values()))) - {""}
    )


def find_roles(names: Sequence[str], options: FileOptions) -> dict[str, int]:
    """The column of each role that a header has."""
    keys = list(map(folded, names))
    roles: dict[str, int] = {}
    for role, name in options.columns.items():
        if role not in USUAL_NAMES:
            raise FileError(f"--column {role}=: the roles are {', '.join(USUAL_NAMES)}")
        if name and name not in names and folded(name) not in keys:
            raise FileError(f"--column {role}={name}: its columns are {_listed(names)}")
        if name:
            roles[role] = names.index(name) if name in names else keys.index(folded(name))
    if "date" in keys and "time" in keys and "ts" not in options.columns:
        roles |= {"ts": keys.index("date"), "clock": keys.index("time")}
    for role, usual in USUAL_NAMES.items():
        free = (keys.index(key) for key in usual if key in keys)
        column = next((column for column in free if column not in roles.values()), None)
        if column is not None and role not in roles and role not in options.columns:
            if keys.count(keys[column]) > 1:
                raise FileError(f"two columns are named {names[column]!r}: rename one")
            roles[role] = column
    has_item = "item" in options.columns or ("item" in roles and keys[roles["item"]].endswith("id"))
    if "id" in keys and "user" not in roles and not has_item:  # as in a catalogue
        roles["item"] = keys.index("id")
    return roles


def find_contents(
    roles: dict[str, int], names: Sequence[str], options: FileOptions, has_types: bool
) -> tuple[str, dict[str, int]]:
    """What a table holds, and the roles that matter for that."""
    roles = dict(roles)
    contents: str | None = options.contents
    if {"user", "friend"} <= roles.keys() and "item" not in roles:
        roles |= {"source": roles["user"], "target": roles["friend"]}
        contents = contents or "user-links"
    contents = contents or ("events" if has_types else _guess(roles))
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


def _guess(roles: dict[str, int]) -> str:
    if "item" not in roles and roles.keys() & {"source", "target"} and "user" not in roles:
        return "item-links"
    if "user" in roles:
        return "tags" if "tag" in roles else "watches"
    if roles.keys() & TEXTS:
        return "catalogue"
    return "tags" if "tag" in roles else "watches"


def seconds_per_unit(name: str) -> float:
    """The unit that a column's name ends in."""
    units = (unit for unit in SECONDS_PER_UNIT if unit and folded(name).endswith(unit))
    return SECONDS_PER_UNIT[next(units, "")]


def _listed(names: Sequence[str]) -> str:
    return f"{list(names)!r:.200}"
