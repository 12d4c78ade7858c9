"""Matches what a person types with the words of titles, whatever their accents and punctuation."""

import re
import unicodedata
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from ...normalisation import folded
from ...records.formats import Cells

__all__: list[str] = []

_ACCENTS_AND_APOSTROPHES = re.compile("[\u0300-\u036f'`\u2018\u2019\u02bc]")
_PUNCTUATION = re.compile(r"[^\w\n]|_")
_IN_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")


class WordMatch(IntEnum):
    """How well a title has a word that was typed."""

    NONE = 0
    PART = 1
    START = 2
    WHOLE = 3


def _plain(text: str) -> str:
    """Return folded text without accents or apostrophes, and with a space for other punctuation."""
    bare = _ACCENTS_AND_APOSTROPHES.sub("", unicodedata.normalize("NFD", text))
    return _PUNCTUATION.sub(" ", unicodedata.normalize("NFC", bare))


def plain_words(text: str) -> list[str]:
    """Return the words of a text, as they are compared."""
    return _plain(folded(text)).split()


def is_whole_title(words: Sequence[str], title: str) -> bool:
    """Return whether some plain words are all of a title, in any order, but for its brackets."""
    for text in (title, _IN_BRACKETS.sub(" ", title)):
        of_title = plain_words(text)
        if sorted(of_title) == sorted(words) or "".join(of_title) == "".join(words):
            return True
    return False


class Vocabulary:
    """The distinct words of some titles, prepared for matching.

    Args:
        words: The folded words, as white space divides them.
    """

    def __init__(self, words: Sequence[str]) -> None:
        plain = _plain("\n".join(words))
        self._count = len(words)
        self._spaced = plain.replace("\n", " \n ")
        self._joined = plain.replace(" ", "")

    def matches(self, typed: str) -> Cells:
        """Return the `WordMatch` of each word with a plain word that was typed."""
        matches = np.zeros(self._count, np.uint8)
        if typed in self._joined:
            joined = self._joined.split("\n")
            spaced = f" {self._spaced} ".split("\n")
            for place in [place for place, word in enumerate(joined) if typed in word]:
                if typed == joined[place] or f" {typed} " in spaced[place]:
                    matches[place] = WordMatch.WHOLE
                elif joined[place].startswith(typed) or f" {typed}" in spaced[place]:
                    matches[place] = WordMatch.START
                else:
                    matches[place] = WordMatch.PART
        return matches
