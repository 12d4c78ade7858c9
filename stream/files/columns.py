"""Finds the role of each column from its name.

A *role* is what a column means, such as `user` or `ts`. Names are compared in their `folded` form.
"""

import re
import shlex
import unicodedata
from collections.abc import Iterable, Sequence

from ...store.errors import FileError
from .options import FileOptions
from .units import SECONDS_IN, UNITS, unit_in

__all__: list[str] = []

ITEM_WORDS = "item video movie article product track song book film asset content post news artist"
USER_WORDS = "user viewer customer visitor member account profile client"
ID_ENDINGS = ("id", "", "uuid", "key", "idx")


def _names(words: str, endings: Iterable[str] = ("",)) -> list[str]:
    """Return each of the space-separated `words` with each of the `endings`."""
    return [word + ending for ending in endings for word in words.split()]


def _with_units(words: str) -> list[str]:
    """Return each of the space-separated `words` with each unit after it, and then before it."""
    return _names(words, UNITS) + _names(" ".join(UNITS), words.split())


_PERCENT = "percent percentage pct perc"
_CONSUMED = "watched watch viewed view played play listened read complete completed completion"
_PLAYED = (
    "playtime watchtime played watchduration playduration viewtime viewduration listentime "
    "timewatched timeplayed watchedtime playedtime watchedduration durationwatched playedduration"
)
_DURATION = (
    "duration videoduration length videolength runtime totallength itemduration contentduration "
    "contentlength mediaduration trackduration tracklength movieduration movielength"
)

USUAL_NAMES: dict[str, list[str]] = {
    "type": _names(
        "type eventtype event action feedbacktype eventname actiontype interactiontype "
        "behaviortype behaviourtype activitytype feedback interaction behavior behaviour verb "
        "exclusiveshelf"
    ),
    "user": _names(USER_WORDS, ID_ENDINGS)
    + _names("uid username profilename")
    + _names("reviewer listener subscriber userpseudo anonymous distinct fullvisitor", ["id"]),
    "item": _names(ITEM_WORDS, ID_ENDINGS) + _names("clickarticleid iid sku asin isbn"),
    "tag": _names("tag tagvalue tagname tagid keyword hashtag"),
    "ts": _names(
        "ts timestamp clicktimestamp eventtime eventtimestamp datetime watchedat viewedat playedat "
        "clickedat createdat unixtime epoch time watcheddate date watchdate viewdate eventdate",
        ("", "ms", "utc"),
    ),
    "clock": _names("time timeofday"),
    "day": ["day"],
    "month": ["month"],
    "year": ["year"],
    "fraction": _names("fraction watchedfraction watchfraction watchratio watchedshare")
    + _names("fractionwatched watchedratio playratio viewratio completionratio"),
    "percent": _names(_PERCENT, ("", *_CONSUMED.split()))
    + _names(f"{_CONSUMED} progress", _PERCENT.split()),
    "played": _names(_PLAYED) + _with_units(f"{_PLAYED} watch watched viewed listened position"),
    "duration": _names(_DURATION) + _with_units(_DURATION),
    "weight": _names("weight playcount plays count"),
    "title": _names("title name") + _names(ITEM_WORDS, ("title", "name")) + ["primarytitle"],
    "description": _names("description summary overview synopsis abstract plot"),
    "tags": _names("tags genres genre categories category keywords listedin"),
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

CHECKED_NAMES: dict[str, list[str]] = {
    "items": _names("items itemids itemidlist itemlist impressions"),
    "list_id": ["listid"],
    "rating": _names(
        "rating overall stars starrating userrating myrating yourrating bookrating reviewscore "
        "reviewoverall ratings score rate"
    ),
    "label": _names(
        "label click clicked isclick isclicked clk watched iswatched viewed isviewed isread "
        "isrecommended votedup"
    ),
    "liked": _names("like liked islike isliked favorite favourite isfavorite thumbsup"),
    "disliked": _names("dislike disliked isdislike isdisliked hate ishate thumbsdown"),
    "hidden": _names("hidden ishidden deleted isdeleted removed isremoved disabled isdisabled")
    + _names("archived isarchived"),
    "visible": _names("visible isvisible active isactive enabled isenabled"),
}
"""The same for the roles that a column has only if its cells fit them too."""

OTHER_ITEM_NAMES = (
    _names("parentasin targetentityid aid traid stockcode productcode itemcode itemno titleurl")
    + _names("spotifytrackuri trackuri spotifyepisodeuri episodeuri tconst")
    + _names(
        "business anime game app recipe episode show program programme media course venue place "
        "hotel restaurant listing job story album work beer title entry document object imdb tmdb",
        ["id"],
    )
)
"""The names of an item's column that count only where no column has a usual one."""
HIDING_TIMES = _names("deletedat removedat archivedat")
"""The names of the columns in which any time hides an item."""
POSITION_NAMES = _names("position currenttime playhead playbackposition")
"""The names of a column that is the time played in a player's log, and a rank in others."""
SESSION_NAMES = _names("session usersession", ("id", "")) + _names("visit cookie device", ["id"])
"""The names of the columns that can stand in for a user."""

ROLE_OF_NAME = {
    name: role for role, names in reversed((USUAL_NAMES | CHECKED_NAMES).items()) for name in names
} | dict.fromkeys(OTHER_ITEM_NAMES, "item")
"""The likeliest role of a column with each folded name."""
_KNOWN_NAMES = {name for names in USUAL_NAMES.values() for name in names} | {"id"}
_KNOWN_NAMES |= {*OTHER_ITEM_NAMES, *SESSION_NAMES}


def folded(name: str) -> str:
    """Return a column's name without case, spaces, punctuation or a RecBole type."""
    name = unicodedata.normalize("NFKC", without_type(name)).replace("%", "percent")
    return re.sub(r"[\W_]+", "", name.casefold())


def without_type(name: str) -> str:
    """Return a column's name without the type that RecBole puts after it."""
    return re.sub(r":(token|float)(_seq)?$", "", name.strip())


def holds_tokens(name: str) -> bool:
    """Return whether a column's RecBole type says that its cells are lists."""
    return name.strip().endswith((":token_seq", ":float_seq"))


def header_score(cells: Sequence[str], options: FileOptions) -> int:
    """Return how many of a line's `cells` are a role's usual name, or one that `options` give."""
    keys = set(map(folded, cells)) - {""}
    given = set(map(folded, options.columns.values()))
    return len(keys & _KNOWN_NAMES | keys & given)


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
        if role not in USUAL_NAMES and role not in CHECKED_NAMES:
            known = ", ".join(USUAL_NAMES | CHECKED_NAMES)
            raise FileError(f"--column {role}=: the roles are {known}")
        if role in ("played", "duration") and name not in names:
            name = _without_unit(name)
        if name and name not in names and folded(name) not in folded_names:
            raise FileError(f"--column {role}={name}: its columns are {listed(names)}")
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


def _without_unit(given: str) -> str:
    """Return the column's name in `NAME:UNIT`, with which a user states a duration's unit."""
    name, colon, unit = given.rpartition(":")
    return name if colon and unit.lower() in UNITS else given


def seconds_per_unit(name: str) -> float:
    """Return the seconds in the unit that a column's name states, or 1 if it names none."""
    return SECONDS_IN[unit_in(name) or "seconds"]


def listed(texts: Iterable[str]) -> str:
    """Return names or values for a message, in quotes and cut to a line's length."""
    return f"{list(texts)!r:.200}"


def column_flag(role: str, name: str) -> str:
    """Return the flag that gives a role to a column, as it is typed in a shell."""
    return "--column " + shlex.quote(f"{role}={name:.60}")
