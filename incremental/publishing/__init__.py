"""Turns the engine's state into the records that readers rank from."""

__all__: list[str] = []
