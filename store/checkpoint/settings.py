"""The settings of checkpoints."""

from ..settings.group import ALL, Amount, SettingsGroup, Text

__all__: list[str] = []


class CheckpointSettings(SettingsGroup):
    """Where checkpoints are written, and how often."""

    __slots__ = ()
    _changeable = ALL

    state: Text = ".ripplerec"
    """The folder for checkpoints."""
    checkpoint_interval: Amount = 60.0
    """The seconds between checkpoints, while there is something new to save."""
