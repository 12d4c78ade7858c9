"""The released path of `store.ranking.pixie`."""

from ..ranking.pixie import walk as walk

__all__: list[str] = []
