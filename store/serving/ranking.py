"""The released path of `Recommendations` and `Ranker`."""

from ..ranking.lists import Recommendations
from ..ranking.ranker import Ranker as Ranker

__all__ = ["Recommendations"]
