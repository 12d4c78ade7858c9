"""Finds the column that says what each row of a log is, and gives the meaning of its words."""

import shlex
from collections.abc import Callable, Collection, Iterator, Mapping

from ...store.errors import FileError
from .columns import USUAL_NAMES, listed
from .layout import Layout
from .options import MEANINGS, FileReport
from .type_words import EVENT_TYPES, meaning_of

__all__: list[str] = []

COMMON_WORDS = {"like", "unlike", "dislike", "impression"}
"""Other programs' logs use these types too, beside ones such as `view`."""
LOG_MEANINGS = {*MEANINGS, "unwatch", "unlike", "undislike"}
"""The meanings that need only a user and an item."""
MAX_WORDS_NAMED = 20
MAX_WORDS_KEPT = 1000
_NEEDED_ROLE = {"tag": "tag", "untag": "tag", "link": "target", "unlink": "target"}


def are_event_types(types: Collection[str]) -> bool:
    """Return whether the values of a file's field `type` are the names of our events."""
    ours = EVENT_TYPES.intersection(types)
    return bool(ours - COMMON_WORDS) or (bool(ours) and ours.issuperset(filter(None, types)))


class TypeWords:
    """The meanings of the words in one file, by `--type` and then by the known words.

    Args:
        given: The meaning that the user has given to each word, in any letter case.
        impossible: The event types that the file lacks the columns for, whose names are unknown.

    Attributes:
        otherwise: The meaning of an unknown word.
        second_column: The index of the column that has a row's type where the first is empty.

    Raises:
        FileError: A given meaning is none of `MEANINGS`.
    """

    def __init__(self, given: Mapping[str, str], impossible: Collection[str] = ()) -> None:
        for word, meaning in given.items():
            if meaning not in MEANINGS:
                raise FileError(f"--type {word}=: the meanings are {', '.join(MEANINGS)}")
        self.otherwise = "skip"
        self.second_column: int | None = None
        self._given = {word.casefold(): meaning for word, meaning in given.items()} | dict(given)
        self._unmet = {word.casefold(): word for word in given}
        self._impossible = impossible
        self._meanings: dict[str, str] = {}
        self._unknown: dict[str, None] = {}

    def given(self, word: str) -> str | None:
        """Return the meaning that the user has given to a word, if any."""
        return self._given.get(word) or self._given.get(word.casefold())

    def met(self, word: str) -> str | None:
        """Return what `given` does for the word in a row, and remember it for `warn_of_unmet`."""
        if self._unmet:
            self._unmet.pop(word.casefold(), None)
        return self.given(word)

    def warn_of_unmet(self, report: FileReport) -> None:
        """Warn of the values that `--type` names and no row has had."""
        if self._unmet:
            report.warn(f"--type names {listed(self._unmet.values())}, which no row has")

    def known(self, word: str) -> str | None:
        """Return a word's meaning, or None if it is unknown."""
        meaning = self.given(word) or meaning_of(word)
        return None if meaning in self._impossible else meaning

    def meaning(self, cell: str) -> str:
        """Return what a row of some type means, and remember the word for `describe`."""
        if meaning := self._meanings.get(cell):
            return meaning
        word = cell.strip()
        meaning = self.met(word) or self.known(word)
        if meaning is None and len(self._unknown) <= MAX_WORDS_NAMED:
            self._unknown[word] = None
        if len(self._meanings) < MAX_WORDS_KEPT:
            self._meanings[cell] = meaning or self.otherwise
        return meaning or self.otherwise

    def describe(self, column: str, report: FileReport) -> None:
        """Name in the report how the words that have been met in a column were taken."""
        taken = [
            f"{cell.strip()} as {meaning}"
            for cell, meaning in self._meanings.items()
            if self.known(cell.strip()) and not self.given(cell.strip()) and cell != meaning
        ]
        if taken:
            report.guess(f"`{column}` is read with {', '.join(taken):.400} (--type decides)")
        words = list(self._unknown)
        if not words or (words == [""] and self.otherwise == "watch"):
            return
        named = ", ".join(f"{word!r:.60}" for word in words[:MAX_WORDS_NAMED])
        more = " and more" if len(words) > MAX_WORDS_NAMED else ""
        example = shlex.quote(f"{next(filter(None, words), ''):.60}=watch")
        fate = "skipped" if self.otherwise == "skip" else "read as watches"
        report.warn(
            f"the rows whose `{column}` is {named}{more} are {fate}, since no such type is known: "
            f"say what each is, as in --type {example} (or {', '.join(MEANINGS[1:])})"
        )


def find_type(layout: Layout) -> TypeWords:
    """Give the role `type` to the column whose words are best known, and return their meanings."""
    impossible = {name for name, role in _NEEDED_ROLE.items() if role not in layout.roles}
    words = TypeWords(layout.options.types, impossible)
    if layout.is_given("type"):
        return words

    def count(place: int, test: Callable[[str], object]) -> int:
        texts = layout.values(place)
        passing = set(filter(test, set(texts)))
        return sum(text in passing for text in texts)

    def is_log_word(text: str) -> bool:
        return words.known(text) in LOG_MEANINGS

    def fit(place: int) -> tuple[float, int]:
        """Return the share and the number of a column's cells that say what a user did."""
        known = count(place, lambda text: is_log_word(text) and words.known(text) != "skip")
        return known / max(1, len(layout.values(place))), known

    first = layout.roles.pop("type", None)
    named = layout.named(USUAL_NAMES["type"])
    others = [place for place in layout.unused() if place not in named]
    named.sort(key=fit, reverse=True)
    if named and any(fit(named[0])):
        first = best = named[0]
        if len(named) > 1 and len(layout.values(best)) < len(layout.sample):
            second = named[1]
            possible = LOG_MEANINGS | ({"item"} if _has_entries(layout, second) else set())
            words = TypeWords(layout.options.types, EVENT_TYPES - possible)
            words.second_column = second
            layout.report.guess(
                f"`{layout.names[words.second_column]:.60}` is the type of a row that has no "
                f"`{layout.names[best]:.60}`"
            )
    elif "user" in layout.roles or layout.options.user is not None:
        for place in others if first is None or not count(first, words.known) else ():
            texts = set(layout.values(place))
            has_given = any(words.given(text) for text in texts if not text[-1].isdecimal())
            is_full = 2 * len(layout.values(place)) > len(layout.sample)
            if has_given or (is_full and all(map(is_log_word, texts))):
                layout.guess("type", place, "is the type of each row")
                return words
    if first is not None:
        layout.roles["type"] = first
    return words


def _has_entries(layout: Layout, place: int) -> bool:
    """Return whether a column calls some rows `item`, and they are catalogue entries of no user."""
    user = layout.roles.get("user", len(layout.names))
    rows = [row for row in layout.sample if row[place : place + 1] == ["item"]]
    return bool(rows) and not any(any(row[user : user + 1]) for row in rows)


def has_known_word(words: TypeWords, texts: Iterator[str]) -> bool:
    """Return whether a column has a word that makes its unknown words other than watches.

    That is a known word, or one that the user has called a watch.
    """
    met: set[str] = set()
    for text in texts:
        if text not in met:
            given = words.given(text.strip())
            if given == "watch" or (not given and words.known(text.strip())):
                return True
            if len(met) < MAX_WORDS_KEPT:
                met.add(text)
    return False
