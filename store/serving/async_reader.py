"""The released path of `AsyncReader`."""

from ..redis.async_reader import AsyncReader

__all__ = ["AsyncReader"]
