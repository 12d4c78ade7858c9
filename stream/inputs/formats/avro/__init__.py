"""Reads Avro, with fastavro."""

__all__: list[str] = []
