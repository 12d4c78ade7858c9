"""Scores the recommender and its baselines on a log."""

__all__: list[str] = []
