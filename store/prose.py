"""Joins texts as a sentence would."""

from collections.abc import Sequence

__all__: list[str] = []


def in_words(texts: Sequence[str]) -> str:
    """Return one or more texts as "a, b and c"."""
    *first, last = texts
    return f"{', '.join(first)} and {last}" if first else last
