"""The settings of `incremental/publishing`, which turns the engine's state into records."""

from .group import ALL, Amount, PositiveShare, SettingsGroup, Width

__all__: list[str] = []

DORMANT_SECONDS = 86_400.0


class PublishingSettings(SettingsGroup):
    """How large the published records are, and how the graph is pruned for Pixie."""

    __slots__ = ()
    _changeable = ALL

    list_size: Width = 50
    """How many items a stored list holds."""
    dormant_after: Amount | None = None
    """The seconds without a view after which a user, or an item with few viewers, is stored in a
    smaller form. With 0, none is. Unset, it is a day, or 0 where an earlier release has written."""
    dormant_list_size: Width = 20
    """How many items the stored lists of such a user or item hold."""
    long_dormant_list_size: Width = 10
    """How many items their public list holds after seven times `dormant_after`."""
    sample_size: Width = 128
    """How many neighbours of a node are published for Pixie, and per relation for other walks."""
    prune_duplicates: bool = False
    """Whether Pixie takes items with the same title and description for one."""
    prune_entropy: Amount | None = None
    """Pixie avoids users and tags whose items' topics have more than this many bits of entropy."""
    prune_delta: PositiveShare = 1.0
    """An item keeps, of d neighbours, the d to this power that are closest in topic."""

    def dormant_seconds(self, has_old_readers: bool) -> float:
        """Return `dormant_after`, given whether an earlier release's apps may be reading."""
        if self.dormant_after is not None:
            return self.dormant_after
        return 0.0 if has_old_readers else DORMANT_SECONDS

    @property
    def prunes_by_topic(self) -> bool:
        """Whether pruning needs to know the topics of items."""
        return self.prune_entropy is not None or self.prune_delta < 1
