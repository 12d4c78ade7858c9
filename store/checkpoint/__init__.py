"""Checkpoints: their file format, their folder, and how objects become their contents."""

__all__: list[str] = []
