"""What a checkpoint holds of publishing, so that a restart need not write every record again.

These values have a version of their own, and a checkpoint need not have them. They are used only
by the code and under the settings that saved them, since any other may render other records.
"""

from functools import cache
from hashlib import blake2b
from pathlib import Path

import msgspec

from ..store.checkpoint.format import Values
from ..store.settings import Settings, shaping_records

__all__: list[str] = []

PREFIX = "publishing."
"""The names of the values start with this."""
_PACKAGE = Path(__file__).parents[1]
_RENDERING_FOLDERS = ("incremental", "store")


def with_version(values: Values, settings: Settings) -> Values:
    """Return some values under their names in a checkpoint, together with their version."""
    versioned = values | {"version": _version(settings)}
    return {PREFIX + name: value for name, value in versioned.items()}


def usable_values(checkpoint: Values, settings: Settings) -> Values | None:
    """Return what `with_version` was given, or None if a checkpoint has no such values that fit."""
    if checkpoint.get(PREFIX + "version") != _version(settings):
        return None
    names = (name for name in checkpoint if name.startswith(PREFIX))
    return {name.removeprefix(PREFIX): checkpoint[name] for name in names}


def _version(settings: Settings) -> str:
    chosen = msgspec.json.encode(shaping_records(settings))
    return blake2b(_code_digest() + chosen, digest_size=16).hexdigest()


@cache
def _code_digest() -> bytes:
    """Return a hash of the code that computes and renders records."""
    digest = blake2b(digest_size=16)
    for folder in _RENDERING_FOLDERS:
        for path in sorted((_PACKAGE / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.digest()


_code_digest()  # An upgrade may replace the files while this code runs.
