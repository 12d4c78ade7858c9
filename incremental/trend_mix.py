"""The functions of `store.ranking.trend_mix`, compiled for kernels to call."""

from ..store.kernels.jit import inlined
from ..store.ranking import trend_mix

__all__: list[str] = []

absence_range = inlined(trend_mix.absence_range)
trend_weight = inlined(trend_mix.trend_weight)
mixed_score = inlined(trend_mix.mixed_score)
