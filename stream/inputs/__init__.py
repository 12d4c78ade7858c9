"""Reads a team's own messages as events, by the rules of `[[input]]` tables."""

from typing import TYPE_CHECKING

from ...store.errors import SettingsError
from ...store.settings.inputs import InputSettings

if TYPE_CHECKING:
    from .mapper import Mapper

__all__: list[str] = []


def mappers_by_topic(settings: InputSettings) -> dict[str, "Mapper"]:
    """Compile every input, and return a new mapper for each that has a topic, by its name.

    Raises:
        SettingsError: An input is bad.
    """
    mappers = {}
    for table in settings.inputs:
        from .mapper import Mapper  # Without an input, its libraries are not loaded.

        mapper = Mapper(table, settings)
        if not table.topic:
            continue
        if table.format != "json" and not (table.schema_file or table.schema_registry):
            raise SettingsError(
                f"input {table.name!r}: a topic in {table.format} needs `schema_registry` or "
                "`schema_file`"
            )
        mappers[table.topic] = mapper
    return mappers
