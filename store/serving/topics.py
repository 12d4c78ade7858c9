"""The released path of `Topic`."""

from ..ranking.topics import Topic

__all__ = ["Topic"]
