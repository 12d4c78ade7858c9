"""From a table's rows to events."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import get_args

from ...store.events import Event, parse_event
from . import cells
from .columns import seconds_per_unit

__all__: list[str] = []

EVENT_TYPES = {kind.__struct_config__.tag for kind in get_args(Event)}
FIXED_FIELDS: dict[str, dict[str, object]] = {
    "watches": {"type": "watch"},
    "tags": {"type": "tag"},
    "catalogue": {"type": "item"},
    "user-links": {"type": "link", "kind": "user"},
    "item-links": {"type": "link", "kind": "item"},
    "tag-links": {"type": "link", "kind": "tag"},
    "events": {},
}
PLAIN = ("user", "item", "tag", "source", "target", "title", "description")


class RowReader:
    """Makes an event of each row, or raises ValueError with the cause."""

    def __init__(
        self,
        names: Sequence[str],
        roles: dict[str, int],
        contents: str,
        delimiter: str | None,
        habits: cells.Habits,
    ) -> None:
        self._names, self._roles, self._habits = names, roles, habits
        self._fixed = FIXED_FIELDS[contents]
        self._plain = [(role, roles[role]) for role in PLAIN if role in roles]
        self._typed = [(role, column) for role, column in roles.items() if role not in PLAIN]
        self._least = 1 + (roles["item"] if contents == "catalogue" else max(roles.values()))
        ends_in_text = len(names) - 1 in (roles.get("title"), roles.get("description"))
        self._joiner = delimiter if ends_in_text else None

    def event(self, row: list[str]) -> Event:
        if len(row) != len(self._names):
            row = self._fitted(row)
        fields = self._fixed.copy()
        for role, column in self._plain:
            if row[column]:
                fields[role] = row[column]
        typed = {
            role: text
            for role, column in self._typed
            if (text := row[column].strip()).lower() not in cells.MISSING
            or (text and role == "tags")
        }
        if "ts" in typed:
            clock = typed.pop("clock", None)
            text = typed.pop("ts")
            fields["ts"] = self._habits.moment(f"{text} {clock}" if clock else text)
        if typed:
            fields |= self._other_fields(typed)
        return parse_event(fields)

    def _fitted(self, row: list[str]) -> list[str]:
        width = len(self._names)
        if len(row) > width and self._joiner and any(row[width:]):  # a title with bare commas
            return [*row[: width - 1], f"{self._joiner} ".join(row[width - 1 :])]
        if len(row) < self._least or any(row[width:]):
            raise ValueError(f"it has {len(row)} cells, and the header has {width}")
        return row + [""] * (width - len(row))

    def _other_fields(self, typed: dict[str, str]) -> dict[str, object]:
        fields: dict[str, object] = {
            role: typed[role].lower() for role in ("type", "kind") if role in typed
        }
        if typed.keys() >= {"day", "month", "year"}:
            year, month, day = (
                self._habits.number(typed[role], role) for role in ("year", "month", "day")
            )
            fields["ts"] = datetime(int(year), int(month), int(day), tzinfo=UTC).timestamp()
        if "weight" in typed:
            fields["weight"] = self._habits.number(typed["weight"], "weight")
        if typed.keys() >= {"played", "duration"}:
            played, duration = (self._seconds(typed, role) for role in ("played", "duration"))
            # With no known length, any play counts as a view.
            fields["fraction"] = min(1.0, played / duration) if duration > 0 else float(played > 0)
        for role in ("fraction", "percent"):
            if role in typed:
                fields["fraction"] = self._habits.share(typed[role], role)
        if "tags" in typed:
            fields["tags"] = cells.tags(typed["tags"])
        if typed.keys() & {"attributes", "language"}:
            attributes = json.loads(typed.get("attributes", "{}"))
            if "language" in typed and isinstance(attributes, dict):
                attributes["language"] = typed["language"]
            fields["attributes"] = attributes
        return fields

    def _seconds(self, typed: dict[str, str], role: str) -> float:
        return self._habits.seconds(
            typed[role], role, seconds_per_unit(self._names[self._roles[role]])
        )
