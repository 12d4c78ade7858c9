"""Tells the rows and ids of a table that stand for nobody: totals, and placeholders for a user."""

import re
from collections import Counter

from . import cells
from .columns import SESSION_NAMES, column_flag
from .layout import Layout, most_fit
from .lists import looks_listed

__all__: list[str] = []


def _spellings(words: list[str]) -> frozenset[str]:
    return frozenset(form for word in words for form in (word, word.upper(), word.title()))


_TOTALS = ["total", "totals", "grand total", "subtotal", "sum", "gesamt", "summe", "合计", "合計"]
TOTAL_WORDS = _spellings([word + end for word in _TOTALS for end in ("", ":")]) | {"Grand total"}
"""The first cells of the rows that may be a spreadsheet's totals."""
_ROW_COUNT = re.compile(r"\(?\d+ (rows?|records?)( affected| selected| in set.*)?\)?\.?")
"""Matches the line with which a database's client ends a result."""
PLACEHOLDERS = _spellings(
    [*cells.MISSING, "nil", "undefined", "unknown", "anonymous", "anon", "guest", "(not set)", "-1"]
) | {"NaN", "00000000-0000-0000-0000-000000000000"}
"""The ids that usually mean that nobody, or nothing, is known."""
_ANONYMOUS_NAMES = ("anonymousid", "userpseudoid", "visitorid", "clientid")
_WHOLE_FLOAT = re.compile(r"\d+\.0")
_FULLWIDTH_DIGIT = re.compile("[\uff10-\uff19]")


class Totals:
    """Tells the rows that sum up a table from those of a user or an item named Total."""

    def __init__(self, layout: Layout) -> None:
        self._width = len(layout.names)
        self._text_columns = [at for role, at in layout.roles.items() if role in ("item", "title")]
        firsts = [text for text in layout.values(0) if text not in TOTAL_WORDS]
        self._starts_with_codes = most_fit(cells.HAS_DIGIT.search, firsts)

    def include(self, row: list[str]) -> bool:
        """Return whether a row is a total, or a count of the rows."""
        if len(row) == 1 < self._width and _ROW_COUNT.fullmatch(row[0]):
            return True
        if not row or row[0] not in TOTAL_WORDS:
            return False
        if not all(cells.NUMBER.fullmatch(re.sub(r"[,.\s%]", "", cell) or "0") for cell in row[1:]):
            return False
        lacks_text = any(at >= len(row) or not row[at] for at in self._text_columns)
        return self._starts_with_codes or lacks_text


def warn_of_placeholders(layout: Layout, counts: Counter[str]) -> None:
    """Warn if several rows have the same placeholder for a user. `counts` has the rows of each."""
    if "user" not in layout.roles:
        return
    sessions = layout.named([*_ANONYMOUS_NAMES, *SESSION_NAMES])
    if sessions and _is_zero_everybody(layout, sessions[0]):
        counts = counts + Counter({"0": 2})
    advice = "give a column of sessions with --column user=NAME"
    if sessions:
        advice = f"to tell visits apart, give {column_flag('user', layout.names[sessions[0]])}"
    for text, count in counts.items():
        if not text and sessions:
            layout.report.warn(f"the rows with no `{layout.name_of('user')}` are bad: {advice}")
        elif text and count > 1:
            layout.report.warn(
                f"all the rows whose `{layout.name_of('user')}` is {text!r} are read as one user, "
                f"though it may stand for anybody: {advice}"
            )


def _is_zero_everybody(layout: Layout, session: int) -> bool:
    """Return whether the user 0 has most of the sampled sessions, between other users' rows."""
    user = layout.roles["user"]
    rows = [row for row in layout.sample if len(row) > max(user, session)]
    is_zero = [row[user] == "0" for row in rows]
    sessions = Counter(zero for zero, _ in {(row[user] == "0", row[session]) for row in rows})
    return sessions[True] > max(2, sessions[False]) and is_zero != sorted(is_zero, reverse=True)


def warn_of_odd_ids(layout: Layout, contents: str) -> None:
    """Warn of sampled ids that stay text as they are, though they were likely meant otherwise."""
    for role in sorted(layout.roles.keys() & {"user", "item", "source", "target"}):
        place = layout.roles[role]
        ids = [row[place] for row in layout.sample if place < len(row)]
        name = layout.name_of(role)
        if any(map(_FULLWIDTH_DIGIT.search, ids)):
            layout.report.warn(f"`{name}` has ids in fullwidth digits, which differ from ASCII's")
        if most_fit(_WHOLE_FLOAT.fullmatch, layout.values(place)):
            layout.report.warn(f"`{name}` has ids such as 12.0, which is another id than 12")
        if role != "item" or contents != "watches":
            continue
        for text in sorted(PLACEHOLDERS.intersection(ids) - {""}):
            if ids.count(text) > 1:
                layout.report.warn(f"`{name}` has {text!r}, which is read as an item's id")
        if 2 * sum(map(looks_listed, ids)) > len(ids) and len({*map(len, ids)}) > 1:
            layout.report.warn(
                f"each `{name}` is one id: if it is a list, give {column_flag('items', name)}"
            )
