"""A proposed table before it is written as TOML."""

from collections.abc import Iterable
from dataclasses import dataclass, field

__all__: list[str] = []

_MAX_LISTED = 40
_MAX_LISTED_LENGTH = 80


@dataclass
class Draft:
    """An input or one of its rules, with the comments that explain it."""

    fields: dict[str, object] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    rules: list["Draft"] = field(default_factory=list)


def listed(names: Iterable[str]) -> str:
    """Return some names for a comment, cut short if they are many or long."""
    shown = [name[:_MAX_LISTED_LENGTH] for name in names]
    more = f" and {len(shown) - _MAX_LISTED} more" if len(shown) > _MAX_LISTED else ""
    return ", ".join(shown[:_MAX_LISTED]) + more
