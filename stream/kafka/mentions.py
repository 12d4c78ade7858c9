"""Finds which users a message is about, though it is no valid event and may not even be JSON."""

import codecs
import json
import re
from collections.abc import Iterator

from ...store.normalisation import MAX_ID_LENGTH

__all__: list[str] = []

_QUOTED = r""""(?>(?:[^"\\]++|\\.)*)"?|'[^']*+'?"""
_SCALAR = re.compile(rf"""{_QUOTED}|[^\s,;&{{}}\[\]"']++""", re.DOTALL)
_FIELD = re.compile(
    rf"""(?<!\w)(\w++)["']?\s*+[:=]\s*+(\[[^\[\]{{]*+\]|{_SCALAR.pattern})?""", re.DOTALL
)
"""This matches `name: value` or `name=value`. The value is a scalar, a flat list or absent."""
_CELL = re.compile(r"""[^,;|\x00-\x1f"'{}\[\]]+""")
"""This matches a cell of a row with any common delimiter."""
_WORD = re.compile(r"\w++(?:[@+.-]++\w++)*")
"""This matches a word, which may have the punctuation of an e-mail address inside it."""
_SMALL_NUMBER = re.compile(r"[+-]?\d{0,4}(\.\d*)?")
_USER_FIELD = re.compile(r"(user|viewer|member|customer|account|anonymous)_?(id|name)?s?|uid")
_LINK_FIELDS = {"source", "target"}
_OTHER_FIELDS = {
    *("type", "item", "items", "tag", "tags", "kind", "title", "description"),
    *("ts", "fraction", "weight"),
}
"""The values of these fields are known to be no users."""


def users_in(key: bytes | None, value: bytes | None) -> set[str]:
    """Return the ids of the users whom a Kafka message with this key and value may be about.

    1. The fields that name users count: `user` and its usual spellings, and a link's two ends.
    2. The key counts, unless the message shows that it is an item or a tag.
    3. If no field names a user, so does any word outside the fields that are known to be something
       else. A small number counts only as the first cell of a row.
    """
    text = _decoded(value or b"")
    fields = list(_fields(text))
    if '\\"' in text:  # JSON inside a JSON string
        fields += _fields(text.replace('\\"', '"'))
    links_users = not any(name == "kind" and content in ("item", "tag") for name, content in fields)
    users = set()
    others = set()
    for name, content in fields:
        if _USER_FIELD.fullmatch(name) or (name in _LINK_FIELDS and links_users):
            users.add(content)
        elif name in _OTHER_FIELDS or name in _LINK_FIELDS:
            others.add(content)
    keys = {_decoded(key)} if key else set()
    keys |= {_unquoted(written) for written in keys}  # a JSON serializer quotes the key
    keys -= {content for name, content in fields if name in ("item", "source")}
    users = users or _words_outside_known_fields(text) - others
    return {user for user in users | keys if 0 < len(user) <= MAX_ID_LENGTH}


def _decoded(data: bytes) -> str:
    has_byte_order_mark = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if has_byte_order_mark else "utf-8")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _fields(text: str) -> Iterator[tuple[str, str]]:
    """Yield each `name: value` and `name=value`, at any depth. A list gives each of its values."""
    for name, written in _FIELD.findall(text):
        for scalar in _SCALAR.findall(written):
            content = _unquoted(scalar)
            if scalar == "null" or not content:
                continue
            yield name.lower(), content
            # A missing quote leaves punctuation in the value, and a float is written with `.0`.
            trimmed = content.rstrip(",} \r\n").strip().removesuffix(".0")
            if trimmed != content:
                yield name.lower(), trimmed


def _unquoted(scalar: str) -> str:
    if scalar[:1] not in ('"', "'"):
        return scalar
    inner = scalar[1:].removesuffix(scalar[0])
    try:
        return str(json.loads(f'"{inner}"', strict=False)) if "\\" in inner else inner
    except ValueError:
        return inner


def _words_outside_known_fields(text: str) -> set[str]:
    rest = _FIELD.sub(lambda field: "," if field[1].lower() in _OTHER_FIELDS else field[0], text)
    words = {*map(str.strip, _CELL.findall(rest)), *_WORD.findall(rest)}
    words = {word for word in words if not _SMALL_NUMBER.fullmatch(word)}
    if first_cell := re.match(r"(\d+)[,;|\t]", text):
        words.add(first_cell[1])
    return words
