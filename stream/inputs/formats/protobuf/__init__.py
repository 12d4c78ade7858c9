"""Reads Protobuf, with protoc and the `protobuf` library."""

__all__: list[str] = []
