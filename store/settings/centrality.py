"""The settings of `incremental/centrality`, which computes PageRank and HITS."""

from .group import ALL, Restart, SettingsGroup

__all__: list[str] = []


class CentralitySettings(SettingsGroup):
    """The parameters of the scores of the whole graph."""

    __slots__ = ()
    _changeable = ALL

    pagerank_restart: Restart = 0.15
    """The probability that PageRank's walk teleports."""
