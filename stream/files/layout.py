"""What is known of a table while its first rows are examined."""

from collections.abc import Callable, Iterable, Sequence

from . import cells
from .columns import CHECKED_NAMES, find_roles, folded
from .options import FileOptions, FileReport, encodable

__all__: list[str] = []

LEAST_FITTING_SHARE = 0.9
"""A column has a type if this share of its cells fit it, so that a stray note changes nothing."""


def most_fit(fits: Callable[[str], object], texts: Sequence[str]) -> bool:
    """Return whether there are texts, and nearly all of them pass a test."""
    return bool(texts) and sum(map(bool, map(fits, texts))) >= LEAST_FITTING_SHARE * len(texts)


class Layout:
    """A table's names and first rows, and the roles that its columns have been given so far.

    Args:
        names: The names of the columns, as a report shows them.
        sample: The first rows.
        options: The user's options. A role that they give or leave out is never guessed.
        report: Where guesses and warnings are noted.
        aliases: The names that decide the roles, if they are not `names`.

    Attributes:
        keys: The folded names that decide the roles.
        roles: The index of the column for each role, at first by the names alone.
    """

    def __init__(
        self,
        names: list[str],
        sample: list[list[str]],
        options: FileOptions,
        report: FileReport,
        aliases: list[str] | None = None,
    ) -> None:
        self.names = list(map(encodable, names))
        self.sample = sample
        self.options = options
        self.report = report
        self.keys = list(map(folded, aliases or names))
        self.roles = find_roles(aliases or names, options)

    def values(self, place: int | None) -> list[str]:
        """Return the sampled cells of a column that are not missing, or none without a column."""
        if place is None:
            return []
        texts = (cells.in_ascii(row[place]).strip() for row in self.sample if place < len(row))
        return [text for text in texts if text.lower() not in cells.MISSING]

    def values_of(self, role: str) -> list[str]:
        """Return the `values` of a role's column."""
        return self.values(self.roles.get(role))

    def repeats(self, place: int | None) -> bool:
        """Return whether over a tenth of a column's `values` repeat an earlier one."""
        texts = self.values(place)
        return len(set(texts)) < LEAST_FITTING_SHARE * len(texts)

    def name_of(self, role: str) -> str:
        """Return the name of a role's column, cut to fit a message."""
        return self.names[self.roles[role]][:60]

    def is_given(self, role: str) -> bool:
        """Return whether the user has named a role's column, or left the role out."""
        return role in self.options.columns

    def lacks(self, role: str) -> bool:
        """Return whether a role has no column, and may be guessed."""
        return role not in self.roles and not self.is_given(role)

    def unused(self) -> list[int]:
        """Return the indexes of the named columns that have no role."""
        used = set(self.roles.values())
        return [place for place, key in enumerate(self.keys) if key and place not in used]

    def named(self, keys: Iterable[str]) -> list[int]:
        """Return the indexes of the unused columns with some folded names, in the names' order."""
        places = {self.keys[place]: place for place in reversed(self.unused())}
        return [places[key] for key in keys if key in places]

    def fitting(self, role: str, fits: Callable[[str], object]) -> int | None:
        """Return the first unused column with a name from `CHECKED_NAMES`, whose cells fit."""
        places = self.named(CHECKED_NAMES[role]) if self.lacks(role) else []
        return next((place for place in places if most_fit(fits, self.values(place))), None)

    def guess(self, role: str, place: int, meaning: str) -> None:
        """Give a role to a column and take any other from it. `meaning` says it in the report."""
        self.roles = {other: at for other, at in self.roles.items() if at != place}
        self.roles[role] = place
        self.report.guess(f"`{self.names[place]:.60}` {meaning} (--column {role}=NAME decides)")
