"""The released path of `Reason`."""

from ..ranking.explanation import Reason

__all__ = ["Reason"]
