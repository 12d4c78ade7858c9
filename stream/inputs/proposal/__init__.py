"""Proposes an `[[input]]` table from a sample of a topic's messages."""

import re
import textwrap
from collections.abc import Iterable, Sequence

import tomlkit
from tomlkit.items import Table

from ....store.settings.inputs import MAX_INPUT_NAME
from .draft import Draft
from .guesses import draft_for

__all__ = ["propose"]

_COMMENT_WIDTH = 98


def propose(
    topic: str,
    messages: Sequence[object],
    format: str = "json",
    schema_registry: str = "",
    schema_file: str = "",
) -> str:
    """Return the TOML of an `[[input]]` table for some messages, with each guess in a comment.

    The table always loads. If no rule can be guessed, it skips every message and says why.

    Args:
        topic: The topic that holds the messages.
        messages: The decoded messages.
        format: How they were encoded.
        schema_registry: The URL of the registry that decoded them, if one did.
        schema_file: The file whose schema decoded them, if one did.
    """
    draft = draft_for(messages)
    fields = {
        "name": re.sub(r"[^A-Za-z0-9._-]", "-", topic)[:MAX_INPUT_NAME] or "input",
        "topic": topic,
        "format": format,
        "schema_registry": schema_registry,
        "schema_file": schema_file,
    }
    table = tomlkit.table()
    table.update({name: value for name, value in (fields | draft.fields).items() if value})
    _add_comments(table, draft.notes)
    if draft.rules:
        table.add(tomlkit.nl())
        table.add("rule", _array_of(map(_rule_table, draft.rules)))
    document = tomlkit.document()
    document.add("input", _array_of([table]))
    return document.as_string()


def _rule_table(rule: Draft) -> Table:
    table = tomlkit.table()
    _add_comments(table, rule.notes)
    table.update(rule.fields)
    return table


def _array_of(tables: Iterable[Table]) -> tomlkit.items.AoT:
    array = tomlkit.aot()
    for table in tables:
        array.append(table)
    return array


def _add_comments(table: Table, notes: Iterable[str]) -> None:
    """Add notes as wrapped comments, with an escape for each character that could end one."""
    for note in notes:
        printable = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in note)
        for line in textwrap.wrap(printable, _COMMENT_WIDTH, break_on_hyphens=False):
            table.add(tomlkit.comment(line))
