"""Makes columns of the fields in a log's nested objects, and rows of a list's elements."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import msgspec

from .columns import OTHER_ITEM_NAMES, POSITION_NAMES, ROLE_OF_NAME, find_roles, folded
from .contents import METADATA_ROLES
from .delimited import Row
from .nested_values import Path, cell_at, parse_fields, paths_in
from .options import BadRow, FileOptions, FileReport
from .type_words import meaning_of

__all__: list[str] = []

LOG_ROLES = {"user", "item", "ts", "rating", "played", "duration", "fraction", "percent"}
"""The roles that a field of a nested object can have by its name."""
ENTRY_ROLES = {"title", "description", "tags", "language", "published"}
"""The further roles of such fields, where some rows have the type `item`."""
MAX_FIELDS = 200
"""How many fields of one column's objects are looked at."""


class NestedField(NamedTuple):
    """A field of the objects in the column at `place`. Its `alias` decides its role."""

    place: int
    path: Path
    alias: str


class Nesting(NamedTuple):
    """How to flatten the rows of a table.

    Attributes:
        names: The table's own names, and then the dotted path of each field.
        aliases: The names that decide the roles of those columns.
        fields: The fields that become columns.
        exploded: The index of the column whose list gives a row for each element, if there is one.
    """

    names: list[str]
    aliases: list[str]
    fields: list[NestedField]
    exploded: int | None

    def flattened(self, rows: Iterator[Row], report: FileReport) -> Iterator[Row]:
        """Yield the rows with a cell for each field. Those that give none are noted in `report`."""
        width = len(self.names) - len(self.fields)
        places = {field.place for field in self.fields}
        for line, row in rows:
            if any(row[width:]):
                report.refuse(BadRow(line, f"it has {len(row)} cells, and the header has {width}"))
                continue
            row = row[:width] + [""] * (width - len(row))
            values: dict[int | None, Any] = {place: parse_fields(row[place]) for place in places}
            elements = [None] if self.exploded is None else values[self.exploded]
            if not isinstance(elements, list) or not elements:
                elements = [elements] if elements else []
            if not elements and self.exploded is not None:
                name = self.names[self.exploded]
                if row[self.exploded] in ("", "[]"):
                    report.skipped += 1
                    report.warn(f"the rows with nothing in `{name:.60}` are skipped")
                else:
                    report.refuse(BadRow(line, f"`{name:.60}` is no JSON list"))
            for element in elements:
                values[self.exploded] = element
                yield line, row + [cell_at(values[at], path) for at, path, _ in self.fields]


def find_nesting(names: list[str], sample: list[list[str]], options: FileOptions) -> Nesting | None:
    """Return how to flatten a table, or None if its nested cells have no field with a role."""
    nested = {place: found for place in range(len(names)) if (found := _paths(sample, place))}
    if not nested:
        return None
    types = [place for place, name in enumerate(names) if ROLE_OF_NAME.get(folded(name)) == "type"]
    words = {row[place] for row in sample for place in types if place < len(row)}
    meanings = set(map(meaning_of, words))
    chooser = _FieldChooser(names, nested.keys(), options, has_entries="item" in meanings)
    exploded = None
    for place, (is_list, paths) in nested.items():
        if not is_list:
            chooser.add_object(place, paths)
        elif folded(names[place]) == "items" and meanings - {None} == {"impression"}:
            continue  # Each list is one impression.
        elif exploded is None and chooser.add_list(place, paths):
            exploded = place
    fields = chooser.fields
    dotted = [".".join((names[field.place], *field.path)) for field in fields]
    return Nesting(names + dotted, chooser.aliases, fields, exploded) if fields else None


class _FieldChooser:
    """Chooses the nested fields that `--column` asks for, or whose names give them a role.

    Args:
        names: The table's own names.
        nested: The indexes of the columns that hold objects, or lists of them.
        options: The user's options.
        has_entries: Whether some rows are catalogue entries by their type.
    """

    def __init__(
        self, names: list[str], nested: Collection[int], options: FileOptions, has_entries: bool
    ) -> None:
        self.aliases = list(names)
        self.fields: list[NestedField] = []
        self._names = names
        self._given = options.columns
        keys = {*map(folded, names), ""}
        outer = {role: name for role, name in options.columns.items() if folded(name) in keys}
        self._asked = {folded(name): name for name in {*self._given.values()} - {*outer.values()}}
        self._roles = find_roles(names, msgspec.structs.replace(options, columns=outer))
        flat_roles = {role for role, place in self._roles.items() if place not in nested}
        flat_keys = {folded(name) for place, name in enumerate(names) if place not in nested}
        if flat_keys.intersection(OTHER_ITEM_NAMES) and "item" not in self._given:
            flat_roles.add("item")
        self._has_item = "item" in flat_roles
        is_described = self._has_item and not flat_roles.isdisjoint(METADATA_ROLES)
        is_catalogue = is_described and "user" not in self._roles
        is_log = options.contents == "watches" or not (options.contents or is_catalogue)
        wanted = (LOG_ROLES if is_log else set()) | (ENTRY_ROLES if has_entries else set())
        self._wanted = wanted - flat_roles - self._given.keys()
        is_row_id = "item" in self._roles and folded(names[self._roles["item"]]) == "id"
        is_free = is_log and "item" not in self._given
        self._lacks_item = is_free and (is_row_id or not self._has_item)

    def add_object(self, place: int, paths: list[Path]) -> None:
        """Add the fields of a column's objects that have a role which a log lacks."""
        column = self._names[place]
        is_thing = ROLE_OF_NAME.get(folded(column) + "id") == "item"  # as `movie` and `show` are
        if is_thing and self._lacks_item:
            self._add_id(place, paths, "item", f"{column} id")
        else:
            self._add_id(place, paths, self._role_of(place), column)
        for path in paths:
            names = (path[-1], column + path[-1])  # as in `properties.item_id` and `video.id`
            wanted = [name for name in names if ROLE_OF_NAME.get(folded(name)) in self._wanted]
            if "played" in self._wanted and folded(path[-1]) in POSITION_NAMES:
                wanted.append(path[-1])  # It gets no role, but a warning may name it.
            if alias := self._asked_name(place, path) or next(iter(wanted), None):
                self._add(place, path, alias)

    def add_list(self, place: int, paths: list[Path]) -> bool:
        """Add the fields of a column's elements if they name the items, and return whether so."""
        if self._has_item:
            return False
        column = self._names[place]
        if self._role_of(place) == "item":
            has_id = self._add_id(place, paths, "item", column)
        elif folded(column) == "items" and "item" not in self._given:
            has_id = self._add_id(place, paths, "item", "item")
        else:
            has_id = False
        asked = {path: self._asked_name(place, path) for path in paths}
        if not (has_id or any(asked.values()) or "item" in map(_role_at, paths)):
            return False
        for path in paths:
            role = _role_at(path)
            if role in ("ts", "type") and role in self._roles and role not in self._given:
                self.aliases[self._roles[role]] = ""  # An element's own comes before its list's.
            if asked[path] or folded(path[-1]) != "id":
                self._add(place, path, asked[path] or path[-1])
        return True

    def _add_id(self, place: int, paths: list[Path], role: str | None, alias: str) -> bool:
        """Let the id of a column's objects stand for them, and return whether they have one."""
        path = _id_path(paths, role)
        if path:
            self.aliases[place] = ""
            self._add(place, path, alias)
        return bool(path)

    def _add(self, place: int, path: Path, alias: str) -> None:
        is_added = any(field[:2] == (place, path) for field in self.fields)
        if not is_added and folded(alias) not in map(folded, self.aliases):
            self.aliases.append(alias)
            self.fields.append(NestedField(place, path, alias))

    def _role_of(self, place: int) -> str | None:
        return next((role for role, at in self._roles.items() if at == place), None)

    def _asked_name(self, place: int, path: Path) -> str | None:
        """Return the name by which `--column` asks for a field: its dotted path or its last key."""
        whole = folded(self._names[place] + "".join(path))
        return self._asked.get(whole) or self._asked.get(folded(path[-1]))


def _paths(sample: list[list[str]], place: int) -> tuple[bool, list[Path]] | None:
    """Return whether a column holds lists of objects, and their paths, or None if it holds none."""
    is_list = False
    paths: dict[Path, None] = {}
    for row in sample:
        if place < len(row) and row[place]:
            value = parse_fields(row[place])
            if value is None and not paths:
                return None
            is_list |= isinstance(value, list) and bool(value)
            for each in value if isinstance(value, list) else [value]:
                paths |= dict.fromkeys(paths_in(each))
    return (is_list, list(paths)[:MAX_FIELDS]) if paths else None


def _role_at(path: Path) -> str | None:
    return ROLE_OF_NAME.get(folded(path[-1]))


def _id_path(paths: list[Path], role: str | None) -> Path | None:
    """Return the field that stands for a whole object in the column of some role."""
    if role not in ("user", "item", "ts"):
        return None
    direct = [path for path in paths if len(path) == 1]
    ids = [path for path in direct if folded(path[0]) == "id" and role != "ts"]
    named = [path for path in direct if _role_at(path) == role]
    with_id = [path for path in named if folded(path[0]).endswith("id")]
    slugs = [path for path in paths if folded(path[-1]) == "slug" and role != "ts"]
    return next(iter(with_id + ids + named + slugs + (paths if len(paths) == 1 else [])), None)
