"""The released path of `store.ranking.push`."""

from ..ranking.push import push as push

__all__: list[str] = []
