"""The settings that say what may be served, which the worker publishes for all readers."""

from typing import Any

import msgspec

from ..errors import RuleError, SettingsError
from ..filters.rule_set import Scenario
from .group import ALL, SettingsGroup

__all__: list[str] = []


class ServingSettings(SettingsGroup):
    """The rules that hold for every list, and the named ones that a request can ask for."""

    __slots__ = ()
    _changeable = ALL

    catalogue_only: bool = False
    """Whether only items that have had an `item` event are served."""
    scenario: dict[str, Any] | str = ""
    """The table of each scenario by its name, or all of that as JSON, which a variable can hold."""

    @property
    def scenarios(self) -> dict[str, Scenario]:
        """The scenarios by name."""
        tables = self.scenario or {}
        try:
            if isinstance(tables, str):
                tables = msgspec.json.decode(tables, type=dict[str, Any])
        except msgspec.DecodeError as error:
            raise SettingsError(f"`scenario` is no JSON object: {error}") from None
        return {name: _checked(name, table) for name, table in dict(tables).items()}

    def _check(self) -> None:
        _ = self.scenarios


def _checked(name: str, table: object) -> Scenario:
    try:
        # This gives dates and the positions of pins the form that they have in JSON.
        scenario = msgspec.convert(msgspec.to_builtins(table, str_keys=True), Scenario)
        scenario.check(name)
    except (msgspec.ValidationError, TypeError) as error:
        raise SettingsError(f"scenario {name!r}: {str(error).replace('$.', '')}") from None
    except RuleError as error:
        raise SettingsError(str(error)) from None
    return scenario
