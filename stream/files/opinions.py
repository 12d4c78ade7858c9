"""Reads the ratings, labels and flags that say whether a row of a log is a watch at all."""

import math

from ...store.errors import FileError
from . import cells
from .columns import CHECKED_NAMES, column_flag
from .layout import Layout
from .type_column import TypeWords

__all__: list[str] = []

LOW_SHARE_OF_SCALE = 0.6
"""A rating under this share of its scale's top is low: under 3 of 5, or under 6 of 10."""
RATING_SCALES = (5, 10, 100)
NO_RATINGS = "--min-rating has no ratings: name them with --column rating=NAME"
_SIGNS = {"1", "0", "-1", "1.0", "0.0", "-1.0", "+1"}
_MEANINGS = {
    "label": "is a watch over 0, only seen at 0 and a dislike under 0",
    "liked": "is a like where it is true",
    "disliked": "is a dislike where it is true",
}


def find_opinions(layout: Layout, is_whole: bool) -> None:
    """Find the columns of a log's ratings, labels and flags.

    Where rows say how much was played, that decides, and flags count only if the user maps them.

    Args:
        layout: The log.
        is_whole: Whether the sample has all its rows.
    """
    roles = layout.roles
    has_shares = bool(roles.keys() & {"fraction", "percent"} or {"played", "duration"} <= {*roles})
    unread = []
    for role, meaning in _MEANINGS.items():
        place = layout.fitting(role, _is_flag)
        if place is not None and has_shares:
            unread.append(column_flag(role, layout.names[place]))
        elif place is not None:
            layout.guess(role, place, meaning)
    if unread:
        layout.report.warn(
            f"how much was played decides what a row is: to read its flags too, give "
            f"{' '.join(unread)}"
        )
    _find_rating(layout, is_whole)


def _find_rating(layout: Layout, is_whole: bool) -> None:
    """Give the role `rating` if `--min-rating` needs it, and else warn of low ratings."""
    least = layout.options.min_rating
    if least is not None and not math.isfinite(least):
        raise FileError(f"--min-rating takes a number, not {least}")
    is_weight = "weight" in layout.roles
    is_weight = is_weight and layout.keys[layout.roles["weight"]] in CHECKED_NAMES["rating"]
    place = layout.roles.pop("rating", None)
    if place is None:
        place = layout.fitting("rating", cells.NUMBER.fullmatch)
    if place is None and is_weight and least is not None and layout.lacks("rating"):
        place = layout.roles["weight"]
    if place is None:
        if least is not None:
            layout.report.warn(NO_RATINGS)
        return
    name = layout.names[place][:60]
    texts = layout.values(place)
    ratings = {float(text.replace(",", ".")) for text in texts if cells.NUMBER.fullmatch(text)}
    if least is not None:
        layout.roles["rating"] = place
        layout.report.guess(f"a row whose `{name}` is under {least:g} is only seen")
        if ratings and least > max(ratings):
            layout.report.warn(f"--min-rating is over the highest `{name}` in the first rows")
        if least > 0 and ratings & {0, -1} and not layout.options.types:
            layout.report.warn(
                f"a `{name}` of 0 or -1 is under --min-rating, though it may stand for no rating: "
                "to keep such rows, give --type 0=watch or --type=-1=watch"
            )
    elif 1 in ratings and len(ratings) > 1 and ratings <= {1, 0, -1} and layout.lacks("label"):
        layout.guess("label", place, _MEANINGS["label"])
    elif ratings:
        top = next((top for top in RATING_SCALES if max(ratings) <= top), max(ratings))
        low = LOW_SHARE_OF_SCALE * top
        if layout.options.types:
            layout.roles["rating"] = place
        if min(ratings) < low or not is_whole:
            layout.report.warn(
                f"a row is a watch however low its `{name}` is: with --min-rating {low:g}, a lower "
                "one only marks its item as seen"
            )


class Opinions:
    """Changes what a row means by its rating, its label and its flags.

    Args:
        roles: The index of the column for each role.
        min_rating: The lowest rating that counts as a watch.
        words: The meanings that the user has given, which hold for ratings and labels too.
        cell_format: How the table writes numbers.
    """

    def __init__(
        self,
        roles: dict[str, int],
        min_rating: float | None,
        words: TypeWords,
        cell_format: cells.CellFormat,
    ) -> None:
        self._roles = roles
        self._min_rating = min_rating
        self._words = words
        self._format = cell_format
        self._like_is_label = not roles.keys() & {"label", "type", "fraction", "percent", "played"}
        """Whether `liked` is all that tells a good row from a bad one."""

    def meaning(self, row: list[str], by_type: str) -> str:
        """Return what a row means, given what its type says, or raise `ValueError`."""
        if by_type not in ("watch", "impression"):
            return by_type
        liked = self._value(row, "liked")
        if self._value(row, "disliked") or (liked or 0) < 0:
            return "dislike"
        if liked:
            return "like"
        for role in ("label", "rating"):
            if given := self._given(row, role):
                return given
        label = self._value(row, "label")
        if label is None and self._like_is_label:
            label = liked
        if label is not None and label < 0:
            return "dislike"
        if by_type == "impression" and not label:
            return by_type
        rating = None if self._min_rating is None else self._value(row, "rating")
        is_low = rating is not None and self._min_rating is not None and rating < self._min_rating
        return "seen" if label == 0 or is_low else "watch"

    def _given(self, row: list[str], role: str) -> str | None:
        """Return the meaning that `--type` gives to a role's cell, in which 4.0 is also 4."""
        if role not in self._roles:
            return None
        text = row[self._roles[role]].strip()
        return self._words.met(text) or self._words.met(text.removesuffix(".0"))

    def _value(self, row: list[str], role: str) -> float | None:
        """Return a role's cell as a number, in which true is 1, or None if it is missing."""
        text = row[self._roles[role]].strip().lower() if role in self._roles else ""
        if text in cells.MISSING:
            return None
        return cells.FLAGS[text] if text in cells.FLAGS else self._format.number(text, role)


def _is_flag(text: str) -> bool:
    return cells.is_flag(text) or text in _SIGNS
