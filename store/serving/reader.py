"""The released path of `Reader`."""

from ..redis.reader import Reader

__all__ = ["Reader"]
