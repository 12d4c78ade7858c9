"""The released path of `Recommendations`."""

from ..ranking.lists import Recommendations

__all__ = ["Recommendations"]
