"""Splits titles and descriptions into words and terms, in any script.

A *term* is a word, a bigram of neighbouring words, or a tag. Nothing here knows a language or its
stop words: what is noise is left to the counts. Only its form counts against a term. A year or a
bare number is no term, and a term in brackets is kept apart from the same one outside them.
"""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import regex

BRACKETED = "("
"""The prefix of a term that stood in brackets."""

_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\u30fc"
_LETTER = rf"[[\p{{L}}\p{{M}}\p{{N}}$]--[{_UNSPACED}]]"


def _token_pattern(letter: str, opening: str, closing: str) -> str:
    return (
        rf"(?P<year>(?:19|20)\d\ds?\b)|(?P<word>{letter}+(?:['\u2019.!/*-]{letter}+)*)"
        rf"|(?P<open>{opening})|(?P<close>{closing})|(?P<stop>[^\s&.'\u2019+])"
    )


_TOKEN = regex.compile(
    rf"(?P<sign>[{_UNSPACED}]\p{{M}}*)|" + _token_pattern(_LETTER, r"\p{Ps}", r"\p{Pe}"), regex.V1
)
_ASCII_TOKEN = re.compile(_token_pattern("[A-Za-z0-9$]", r"[(\[{]", r"[)\]}]"), re.ASCII)
"""It finds the same tokens in ASCII text, and is faster, since it looks up no Unicode property."""
_IN_BRACKETS = regex.compile(r"\s*\p{Ps}[^\p{Pe}]{0,200}\p{Pe}")


class Word(NamedTuple):
    """One word of a text, which stands at `text[start:stop]`."""

    folded: str
    """The word without case or Unicode composition."""
    start: int
    stop: int
    unspaced: bool
    """Whether it is one character of a script without spaces, and so means little alone."""


class Phrase(NamedTuple):
    """A run of words with no punctuation or year between them."""

    words: list[Word]
    is_bracketed: bool

    def terms(self) -> Iterator[tuple[str, int, int]]:
        """Yield each term, with the start and the stop of its slice of `words`."""
        prefix = BRACKETED if self.is_bracketed else ""
        for i, word in enumerate(self.words):
            if not word.unspaced and is_meaningful(word.folded):
                yield prefix + word.folded, i, i + 1
        for i, (one, other) in enumerate(pairwise(self.words)):
            bigram = one.folded + ("" if one.unspaced and other.unspaced else " ") + other.folded
            if is_meaningful(bigram):
                yield prefix + bigram, i, i + 2


def phrases(text: str) -> list[Phrase]:
    """Split a text into phrases, at its punctuation, brackets and years."""
    is_ascii = text.isascii()
    fold = str.lower if is_ascii else _folded
    all_phrases = []
    words: list[Word] = []
    depth = 0
    for token in _ASCII_TOKEN.finditer(text) if is_ascii else _TOKEN.finditer(text):
        kind = token.lastgroup
        if kind in ("word", "sign"):
            if not words:
                all_phrases.append(Phrase(words, depth > 0))
            words.append(Word(fold(token[0]), token.start(), token.end(), kind == "sign"))
        else:
            depth = max(0, depth + (kind == "open") - (kind == "close"))
            words = []
    return all_phrases


def _folded(word: str) -> str:
    return unicodedata.normalize("NFKC", word).casefold().replace("\u2019", "'")


def is_meaningful(term: str) -> bool:
    """Return whether a term has a letter, and more than one character."""
    return len(term) > 1 and any(map(str.isalpha, term))


def without_brackets(title: str) -> str:
    """Return a title without what stands in brackets, unless nothing else would be left."""
    return _IN_BRACKETS.sub("", title).strip() or title
