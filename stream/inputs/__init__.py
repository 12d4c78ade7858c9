"""Reads a team's own messages as events, by the rules of `[[input]]` tables."""

__all__: list[str] = []
