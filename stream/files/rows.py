"""Turns the rows of a table into events."""

import json
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from typing import get_args

from ...store.events import ITEM_TIMES, Event, parse_event
from . import cells
from .attribute_columns import AttributeColumn
from .columns import seconds_per_unit

__all__: list[str] = []

EVENT_TYPES = {kind.__struct_config__.tag for kind in get_args(Event)}
COMMON_WORDS = {"like", "unlike"}
"""Other programs' logs use these types too, beside ones such as `view`."""
FIXED_FIELDS: dict[str, dict[str, object]] = {
    "watches": {"type": "watch"},
    "sequences": {"type": "watch"},
    "tags": {"type": "tag"},
    "catalogue": {"type": "item"},
    "user-links": {"type": "link", "kind": "user"},
    "item-links": {"type": "link", "kind": "item"},
    "tag-links": {"type": "link", "kind": "tag"},
    "events": {},
}
"""The fields that all the events of a table have, by what the table holds."""
TEXT_ROLES = ("user", "item", "tag", "source", "target", "title", "description")
"""The roles whose cells become the event's field of that name, just as they are."""


def are_event_types(types: Collection[str]) -> bool:
    """Return whether the values of a file's field `type` are the names of our events."""
    ours = EVENT_TYPES.intersection(types)
    return bool(ours - COMMON_WORDS) or (bool(ours) and ours.issuperset(filter(None, types)))


class RowReader:
    """Makes an event of each row of one table.

    Args:
        names: The names of the columns.
        roles: The index of the column for each role.
        contents: What the table holds, as a key of `FIXED_FIELDS`.
        delimiter: What stands between two cells, if the table is delimited text.
        cell_format: How the table writes numbers and dates.
        attribute_columns: The columns of a catalogue that become attributes.
    """

    def __init__(
        self,
        names: Sequence[str],
        roles: dict[str, int],
        contents: str,
        delimiter: str | None,
        cell_format: cells.CellFormat,
        attribute_columns: Sequence[AttributeColumn] = (),
    ) -> None:
        self._attribute_columns = attribute_columns
        self._names = names
        self._roles = roles
        self._format = cell_format
        self._fixed_fields = FIXED_FIELDS[contents]
        self._text_columns = [(role, roles[role]) for role in TEXT_ROLES if role in roles]
        self._parsed_columns = [
            (role, column) for role, column in roles.items() if role not in TEXT_ROLES
        ]
        self._min_cells = 1 + (roles["item"] if contents == "catalogue" else max(roles.values()))
        ends_in_text = len(names) - 1 in (roles.get("title"), roles.get("description"))
        self._joiner = delimiter if ends_in_text else None
        """The delimiter, if the last column is free text that may hold it without quotes."""

    def event(self, row: list[str]) -> Event:
        """Return the event in a row of cells, or raise `ValueError` with the cause."""
        if len(row) != len(self._names):
            row = self._fitted(row)
        fields = self._fixed_fields.copy()
        for role, column in self._text_columns:
            if row[column]:
                fields[role] = row[column]
        texts = {
            role: text
            for role, column in self._parsed_columns
            if (text := row[column].strip()).lower() not in cells.MISSING
            or (text and role == "tags")
        }
        if "ts" in texts:
            clock = texts.pop("clock", None)
            text = texts.pop("ts")
            fields["ts"] = self._format.timestamp(f"{text} {clock}" if clock else text)
        if texts:
            fields |= self._other_fields(texts)
        changes = {
            column.name: column.value(row[column.place]) for column in self._attribute_columns
        }
        if "language" in texts:
            changes["language"] = texts["language"]
        if changes:
            fields["set_attributes"] = changes
        return parse_event(fields)

    def _fitted(self, row: list[str]) -> list[str]:
        """Pad a short row, or join the end of a long one, so that each column has a cell."""
        width = len(self._names)
        if len(row) > width and self._joiner and any(row[width:]):  # a title with bare commas
            return [*row[: width - 1], f"{self._joiner} ".join(row[width - 1 :])]
        if len(row) < self._min_cells or any(row[width:]):
            raise ValueError(f"it has {len(row)} cells, and the header has {width}")
        return row + [""] * (width - len(row))

    def _other_fields(self, texts: dict[str, str]) -> dict[str, object]:
        """Parse the cells in `texts`, which are by role, into an event's fields."""
        fields: dict[str, object] = {
            role: texts[role].lower() for role in ("type", "kind") if role in texts
        }
        if texts.keys() >= {"day", "month", "year"}:
            year = self._format.number(texts["year"], "year")
            month = self._format.number(texts["month"], "month")
            day = self._format.number(texts["day"], "day")
            fields["ts"] = datetime(int(year), int(month), int(day), tzinfo=UTC).timestamp()
        if "weight" in texts:
            fields["weight"] = self._format.number(texts["weight"], "weight")
        if texts.keys() >= {"played", "duration"}:
            played = self._seconds(texts, "played")
            duration = self._seconds(texts, "duration")
            # With no known length, any play counts as a view.
            fields["fraction"] = min(1.0, played / duration) if duration > 0 else float(played > 0)
        for role in ("fraction", "percent"):
            if role in texts:
                fields["fraction"] = self._format.share(texts[role], role)
        if "tags" in texts:
            fields["tags"] = cells.tags(texts["tags"])
        if "attributes" in texts:
            fields["attributes"] = json.loads(texts["attributes"])
        for role in texts.keys() & ITEM_TIMES:
            fields[role] = self._item_time(texts[role], role)
        return fields

    def _item_time(self, text: str, role: str) -> float | str:
        """Return a time. An unreadable window refuses its row, and a date is left to be ignored."""
        try:
            return self._format.item_time(text, role)
        except ValueError:
            if role == "published":
                return text
            raise

    def _seconds(self, texts: dict[str, str], role: str) -> float:
        column_name = self._names[self._roles[role]]
        return self._format.seconds(texts[role], role, seconds_per_unit(column_name))
