"""Decodes JSON, Avro and Protobuf messages into the plain data that an input's rules read."""

from ....store.settings.inputs import Input, InputSettings
from .decoder import MessageDecoder
from .json_messages import JsonDecoder
from .registry import RegistryUnavailableError, SchemaRegistry
from .sniffing import registered_format, sniff_format

__all__ = [
    "MessageDecoder",
    "RegistryUnavailableError",
    "decoder_for",
    "registered_format",
    "sniff_format",
]


def decoder_for(table: Input, settings: InputSettings) -> MessageDecoder:
    """Return the decoder of an input's messages. It does not ask the registry yet.

    Raises:
        SettingsError: The `schema_file`, or a file that signs in to the registry, is unusable.
    """
    registry = SchemaRegistry(table.schema_registry, settings) if table.schema_registry else None
    if table.format == "avro":
        from .avro.messages import AvroDecoder

        return AvroDecoder(registry, table.schema_file)
    if table.format == "protobuf":
        from .protobuf.messages import ProtobufDecoder

        return ProtobufDecoder(registry, table.schema_file, table.message)
    return JsonDecoder(registry)
