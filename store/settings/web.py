"""The settings of `web`, the HTTP API."""

from .group import ALL, SettingsGroup

__all__: list[str] = []


class WebSettings(SettingsGroup):
    """Who may call the HTTP API."""

    __slots__ = ()
    _changeable = ALL

    token: str = ""
    """The bearer token that `serve` requires."""
    token_file: str = ""
    """A file that holds `token`."""
