"""Refuses an unknown field that looks like a filter, since ignoring it would show too much."""

from collections.abc import Collection, Iterable
from functools import lru_cache

from ..store.errors import RuleError

__all__: list[str] = []

FILTER_FIELDS = ("where", "scenario", "with_tag", "with_tags", "with_attribute", "with_attributes")
MAX_EDITS = 2
"""A field looks like one of those if this many insertions, deletions or changes make it one."""
_LONGEST = max(map(len, FILTER_FIELDS)) + MAX_EDITS


def refuse_misspelt_filters(given: Iterable[str], known: Collection[str]) -> None:
    """Raise `RuleError` if any of the given fields is not known, and looks like a filter."""
    for name in given:
        if name not in known and len(name) <= _LONGEST and (meant := _filters_like(name.lower())):
            hint = next((f"did you mean `{each}`?" for each in meant if each in known), None)
            shown = name.encode(errors="replace").decode()
            raise RuleError(
                f"`{shown}` looks like a filter, and is not read here: "
                f"{hint or 'a list takes its filters beside its other fields'}",
                field=shown,
            )


@lru_cache(1024)
def _filters_like(name: str) -> list[str]:
    if name == "filter":
        return ["where"]
    return [field for field in FILTER_FIELDS if _is_within(name, field, MAX_EDITS)]


def _is_within(one: str, other: str, edits: int) -> bool:
    """Return whether some edits turn one text into another. Swapping two neighbours is one edit."""
    if abs(len(one) - len(other)) > edits:
        return False
    if not (one and other):
        return True
    if one[0] == other[0]:
        return _is_within(one[1:], other[1:], edits)
    rests = [(one[1:], other), (one, other[1:]), (one[1:], other[1:])]
    if one[:2] == other[1::-1]:
        rests.append((one[2:], other[2:]))
    return edits > 0 and any(_is_within(*pair, edits - 1) for pair in rests)
