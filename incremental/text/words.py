"""Titles and descriptions as words and terms, in any script.

A *term* is a word, two neighbouring words, or a tag. Nothing here knows a language: what is noise
is left to the counts. Only its form counts against a term: a year or a bare number is none, and
one in brackets is kept apart as an aside.
"""

import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import regex

ASIDE = "("
"""Starts a term that stood in brackets."""

_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\u30fc"
_LETTER = rf"[[\p{{L}}\p{{M}}\p{{N}}$]--[{_UNSPACED}]]"
_TOKEN = regex.compile(
    rf"(?P<sign>[{_UNSPACED}]\p{{M}}*)|(?P<year>(?:19|20)\d\ds?\b)"
    rf"|(?P<word>{_LETTER}+(?:['\u2019.!/*-]{_LETTER}+)*)"
    r"|(?P<open>\p{Ps})|(?P<close>\p{Pe})|(?P<stop>[^\s&.'\u2019+])",
    regex.V1,
)
_BRACKETED = regex.compile(r"\s*\p{Ps}[^\p{Pe}]{0,200}\p{Pe}")


class Word(NamedTuple):
    folded: str
    start: int
    stop: int
    unspaced: bool
    """It is one sign of a script without spaces, and so means little alone."""


class Phrase(NamedTuple):
    """Words with no punctuation between them."""

    words: list[Word]
    aside: bool

    def terms(self) -> Iterator[tuple[str, int, int]]:
        """Each term, with the range of its words."""
        mark = ASIDE if self.aside else ""
        for i, word in enumerate(self.words):
            if not word.unspaced and is_meaningful(word.folded):
                yield mark + word.folded, i, i + 1
        for i, (one, other) in enumerate(pairwise(self.words)):
            pair = one.folded + ("" if one.unspaced and other.unspaced else " ") + other.folded
            if is_meaningful(pair):
                yield mark + pair, i, i + 2


def phrases(text: str) -> list[Phrase]:
    found, depth = [Phrase([], False)], 0
    for token in _TOKEN.finditer(text):
        kind = token.lastgroup
        if kind in ("word", "sign"):
            folded = unicodedata.normalize("NFKC", token[0]).casefold().replace("\u2019", "'")
            found[-1].words.append(Word(folded, *token.span(), kind == "sign"))
        else:
            depth = max(0, depth + (kind == "open") - (kind == "close"))
            found.append(Phrase([], depth > 0))
    return [phrase for phrase in found if phrase.words]


def is_meaningful(term: str) -> bool:
    return len(term) > 1 and any(map(str.isalpha, term))


def without_asides(title: str) -> str:
    return _BRACKETED.sub("", title).strip() or title
