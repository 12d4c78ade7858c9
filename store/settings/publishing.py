"""The settings of `incremental/publishing`, which turns the engine's state into records."""

from .group import ALL, Amount, PositiveShare, SettingsGroup, Width

__all__: list[str] = []


class PublishingSettings(SettingsGroup):
    """How large the published records are, and how the graph is pruned for Pixie."""

    __slots__ = ()
    _changeable = ALL

    list_size: Width = 50
    """How many items a stored list holds."""
    sample_size: Width = 128
    """How many neighbours of a node are published for Pixie, and per relation for other walks."""
    prune_duplicates: bool = False
    """Whether Pixie takes items with the same title and description for one."""
    prune_entropy: Amount | None = None
    """Pixie avoids users and tags whose items' topics have more than this many bits of entropy."""
    prune_delta: PositiveShare = 1.0
    """An item keeps, of d neighbours, the d to this power that are closest in topic."""

    @property
    def prunes_by_topic(self) -> bool:
        """Whether pruning needs to know the topics of items."""
        return self.prune_entropy is not None or self.prune_delta < 1
