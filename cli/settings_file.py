"""Changing some values in a user's settings file, and leaving the rest of it as it was written."""

import tomllib
from collections.abc import Mapping
from pathlib import Path

from ..store import SettingsError

__all__: list[str] = []


def read_settings_text(path: Path) -> str:
    """Return the text of the settings file at `path`, which is empty if there is no such file.

    Raises:
        SettingsError: The file cannot be read, or is not TOML.
    """
    try:
        text = path.read_text(encoding="utf-8-sig") if path.exists() else ""
        tomllib.loads(text)  # the parser that will load the settings
    except (OSError, ValueError) as error:
        raise SettingsError(f"{path} is no settings file, and stays as it is: {error}") from None
    return text


def with_settings(text: str, values: Mapping[str, object]) -> str:
    """Return a TOML document with some top-level keys set, and its comments, order and tables kept.

    A key that the document has is changed in place. New keys go to the end, or to the start if the
    document has tables, so that no comment is parted from the table that it stands above.

    Args:
        text: The document.
        values: The settings to write, by name.
    """
    import tomlkit  # only `tune` needs it, and `--help` loads this module
    from tomlkit.items import AoT, Table

    document = tomlkit.parse(text)
    has_tables = any(isinstance(item, Table | AoT) for _, item in document.body)
    preamble = tomlkit.document()
    for name, value in values.items():
        target = preamble if has_tables and name not in document else document
        target[name] = "null" if value is None else value  # TOML has no null, but we read this one
    if preamble:
        preamble.add(tomlkit.nl())
    return tomlkit.dumps(preamble) + tomlkit.dumps(document)
