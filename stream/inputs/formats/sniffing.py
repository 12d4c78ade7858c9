"""Tells the format of a message for which there is no `[[input]]` table yet."""

from ....store.errors import InvalidEventError
from ....store.settings.inputs import InputSettings
from .faults import SchemaError
from .json_messages import JsonDecoder
from .registry import SchemaRegistry
from .wire import CONTAINER_MAGIC, SINGLE_OBJECT_MAGIC, is_framed, schema_id_of

__all__: list[str] = []


def sniff_format(value: bytes) -> str | None:
    """Return what the bytes of a message show it to be.

    Returns:
        "json", "avro", or "framed" for a binary message that names a registry's schema, whose
        format `registered_format` tells. It is None for anything else, which includes Avro and
        Protobuf without framing.
    """
    if value.startswith((CONTAINER_MAGIC, SINGLE_OBJECT_MAGIC)):
        return "avro"
    try:
        data = JsonDecoder(None).decode(value)
    except InvalidEventError:
        data = None
    if is_framed(value):
        # A few bytes of Avro can happen to be a number in JSON.
        return "json" if isinstance(data, dict | list) else "framed"
    return None if data is None else "json"


def registered_format(value: bytes, url: str, settings: InputSettings) -> str | None:
    """Ask the registry at `url` for the format of a framed message.

    Returns:
        "json", "avro" or "protobuf", or None if the message names no such schema of the registry.

    Raises:
        RegistryUnavailableError: The registry did not say.
        SettingsError: A file that signs in to the registry cannot be read.
    """
    if not is_framed(value):
        return None
    try:
        found = SchemaRegistry(url, settings).schema(schema_id_of(value)).format
    except SchemaError:
        return None
    return found if found in ("json", "avro", "protobuf") else None
