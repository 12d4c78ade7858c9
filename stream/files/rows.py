"""Turns the rows of a table into events."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime

from ...store.events import ITEM_TIMES, Event, Watch, parse_event
from . import cells
from .attribute_columns import AttributeColumn
from .blocks import Block, column_of_times, watches_of
from .columns import holds_tokens
from .contents import OPINION_ROLES, SERVING_ROLES
from .hiding import Hiding
from .id_columns import second_item_column
from .layout import Layout
from .lists import are_click_marked, listed_ids
from .opinions import Opinions
from .options import FileReport
from .stray_rows import TOTAL_WORDS
from .type_column import TypeWords
from .type_words import meaning_of

__all__: list[str] = []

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
TEXT_ROLES = ("user", "item", "tag", "source", "target", "title", "description", "list_id")
"""The roles whose cells become the event's field of that name, just as they are."""
NO_TIMES = cells.MISSING | {"nat", "0000-00-00", "0000-00-00 00:00:00", "0001-01-01t00:00:00z"}
NO_TIMES |= {"0001-01-01 00:00:00 +0000 utc"}
"""The ways to leave out a time, with those of pandas, MySQL and Go."""
_READ_APART = (*TEXT_ROLES, *OPINION_ROLES, "type", "ts", "clock", "items", *SERVING_ROLES)


class RowReader:
    """Makes the events of each row of one table.

    Args:
        layout: The table's names and roles, and the user's options.
        contents: What the table holds, as a key of `FIXED_FIELDS`.
        delimiter: What stands between two cells, if the table is delimited text.
        cell_format: How the table writes numbers and dates.
        words: The meanings of the words in the column of types.
        units: The seconds in a unit of the columns `played` and `duration`.
        attribute_columns: The columns of a catalogue that become attributes.
    """

    def __init__(
        self,
        layout: Layout,
        contents: str,
        delimiter: str | None,
        cell_format: cells.CellFormat,
        words: TypeWords,
        units: Mapping[str, float],
        attribute_columns: Sequence[AttributeColumn],
    ) -> None:
        names = layout.names
        roles = layout.roles
        options = layout.options
        self._attribute_columns = attribute_columns
        self._names = names
        self._roles = roles
        self._format = cell_format
        self._words = words
        self._units = units
        self._type_column = roles.get("type")
        self._time_column = roles.get("ts")
        self._fixed_fields = FIXED_FIELDS[contents].copy()
        if options.user is not None and "user" not in roles and contents != "catalogue":
            self._fixed_fields["user"] = options.user
        if "items" in roles and meaning_of(names[roles["items"]]) == "impression":
            self._fixed_fields["type"] = "impression"
        self._is_click_marked = are_click_marked(layout.values_of("items"))
        self._hiding = Hiding(layout)
        self._second_item = second_item_column(layout) if contents != "catalogue" else None
        self._opinions = None
        if roles.keys() & OPINION_ROLES:
            self._opinions = Opinions(roles, options.min_rating, words, cell_format)
        self._is_plain = not roles.keys() & {*OPINION_ROLES, "items", *SERVING_ROLES}
        """Whether nothing but a row's type can make it other than the table's contents say."""
        self._text_columns = [(role, roles[role]) for role in TEXT_ROLES if role in roles]
        self._parsed_columns = [(role, at) for role, at in roles.items() if role not in _READ_APART]
        has_tokens = "tags" in roles and holds_tokens(names[roles["tags"]])
        self._split_tags = cells.tokens if has_tokens else cells.tags
        self._min_cells = 1 + (roles["item"] if contents == "catalogue" else max(roles.values()))
        ends_in_text = len(names) - 1 in (roles.get("title"), roles.get("description"))
        self._joiner = delimiter if ends_in_text else None
        """The delimiter, if the last column is free text that may hold it without quotes."""
        self._has_joined = False
        self.reads_blocks = contents == "watches" and roles.keys() - {"ts"} == {"user", "item"}
        """Whether each row is just a user, an item and perhaps a time, as `watches` needs."""

    def watches(self, block: Block) -> list[Watch] | None:
        """Return a block's events, or None if any of its rows needs more than a plain reading."""
        places = [self._roles[role] for role in ("user", "item", "ts") if role in self._roles]
        firsts, users, items, *times = block.columns([0, *places])
        if block.names[0] in firsts or not TOTAL_WORDS.isdisjoint(firsts):
            return None
        try:
            parsed = column_of_times(times[0], self._format, NO_TIMES) if times else None
            return watches_of(users, items, parsed)
        except (ValueError, OverflowError):
            return None

    def events(self, row: list[str]) -> list[Event]:
        """Return a row's events, none if it is skipped, or raise `ValueError` with the cause."""
        meaning = None
        if self._type_column is not None and self._type_column < len(row):
            word = row[self._type_column]
            if not word and self._words.second_column is not None:
                word = "".join(row[self._words.second_column :][:1])
            meaning = self._words.meaning(word)
            if meaning == "skip":
                return []
        if len(row) != len(self._names):
            row = self._fitted(row)
        fields = self._fields(row)
        if self._is_plain and meaning in (None, fields.get("type")):
            return [parse_event(fields)]
        meaning = meaning or str(fields.get("type"))
        if self._opinions:
            meaning = self._opinions.meaning(row, meaning)
        if meaning == "skip":
            return []
        if self._hiding.hides(row):
            meaning = "remove_item"
        fields |= {"type": "watch", "fraction": 0} if meaning == "seen" else {"type": meaning}
        if "items" in self._roles and "item" not in fields:
            return _listed_events(fields, row[self._roles["items"]].strip(), self._is_click_marked)
        if meaning == "impression" and "item" in fields:
            fields["items"] = [fields["item"]]
        return [parse_event(fields)]

    def describe(self, report: FileReport) -> None:
        """Name in the report what has been taken for granted about the rows that were read."""
        if self._type_column is not None:
            self._words.describe(self._names[self._type_column][:60], report)
        if self._roles.keys() & {"type", "label", "rating"}:
            self._words.warn_of_unmet(report)
        if self._has_joined:
            report.guess(f"the cells past the last column are part of `{self._names[-1]:.60}`")

    def _fields(self, row: list[str]) -> dict[str, object]:
        """Return the fields that a row's cells give to an event of any type."""
        fields = self._fixed_fields.copy()
        for role, column in self._text_columns:
            if row[column]:
                fields[role] = row[column]
        if self._second_item is not None and row[self._second_item]:
            fields.setdefault("item", row[self._second_item])
        if "description" in fields:
            fields["description"] = cells.paragraphs(row[self._roles["description"]])
        if self._time_column is not None:
            text = row[self._time_column].strip()
            if text.lower() not in NO_TIMES:
                clock = row[self._roles["clock"]].strip() if "clock" in self._roles else ""
                if clock and clock.lower() not in cells.MISSING:
                    text = f"{text} {clock}"
                fields["ts"] = self._format.timestamp(text)
        if not self._parsed_columns and not self._attribute_columns:
            return fields
        texts = {
            role: text
            for role, column in self._parsed_columns
            if (text := row[column].strip()).lower() not in cells.MISSING
            or (text and role == "tags")
        }
        if texts:
            fields |= self._other_fields(texts)
        changes = {
            column.name: column.value(row[column.place]) for column in self._attribute_columns
        }
        if "language" in texts:
            changes["language"] = texts["language"]
        if changes:
            fields["set_attributes"] = changes
        return fields

    def _fitted(self, row: list[str]) -> list[str]:
        """Pad a short row, or join the end of a long one, so that each column has a cell."""
        width = len(self._names)
        if len(row) > width and self._joiner and any(row[width:]):  # a title with bare commas
            self._has_joined = True
            return [*row[: width - 1], self._joiner.join(row[width - 1 :]).strip()]
        if len(row) < self._min_cells or any(row[width:]):
            raise ValueError(f"it has {len(row)} cells, and the header has {width}")
        return row + [""] * (width - len(row))

    def _other_fields(self, texts: dict[str, str]) -> dict[str, object]:
        """Parse the cells in `texts`, which are by role, into an event's fields."""
        fields: dict[str, object] = {}
        if "kind" in texts:
            fields["kind"] = texts["kind"].lower()
        if texts.keys() >= {"day", "month", "year"}:
            year = self._format.number(texts["year"], "year")
            month = self._format.number(texts["month"], "month")
            day = self._format.number(texts["day"], "day")
            fields["ts"] = datetime(int(year), int(month), int(day), tzinfo=UTC).timestamp()
        if "weight" in texts:
            fields["weight"] = self._format.number(texts["weight"], "weight")
        if texts.keys() >= {"played", "duration"}:
            played = self._format.seconds(texts["played"], "played", self._units["played"])
            duration = self._format.seconds(texts["duration"], "duration", self._units["duration"])
            fields["fraction"] = cells.played_share(played, duration)
        elif "played" in texts:
            with suppress(ValueError):
                if self._format.seconds(texts["played"], "played", 1) == 0:
                    fields["fraction"] = 0
        for role in ("fraction", "percent"):
            if role in texts:
                fields["fraction"] = self._format.share(texts[role], role)
        if "tags" in texts:
            fields["tags"] = self._split_tags(texts["tags"])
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


def _listed_events(fields: dict[str, object], text: str, is_click_marked: bool) -> list[Event]:
    """Return the events of a row with a list of items: one impression, or an event for each."""
    items = listed_ids(text)
    if is_click_marked and all(item.endswith(("-0", "-1")) for item in items):
        shown = fields | {"type": "impression", "items": [item[:-2] for item in items]}
        clicked = [item[:-2] for item in items if item.endswith("-1")]
        watches = [fields | {"type": "watch", "item": item} for item in clicked]
        return list(map(parse_event, [shown, *watches]))
    if fields["type"] == "impression" and items:
        return [parse_event(fields | {"items": items})]
    return [parse_event(fields | {"item": item}) for item in items]
