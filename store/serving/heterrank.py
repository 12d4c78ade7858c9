"""The released path of `store.ranking.heterrank`."""

from ..ranking.heterrank import suggest as suggest
from ..ranking.heterrank import walks as walks

__all__: list[str] = []
