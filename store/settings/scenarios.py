"""The settings that say what may be served, which the worker publishes for all readers."""

from typing import Any, TypeVar

import msgspec

from ..errors import RuleError, SettingsError
from ..experiments.assignment import TrafficSplit
from ..filters.scenario_tables import Scenario, Variant, describe_table
from .group import ALL, SettingsGroup

__all__: list[str] = []

_Table = TypeVar("_Table", Scenario, Variant)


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
        return {name: checked_scenario(name, table) for name, table in dict(tables).items()}

    @property
    def splits(self) -> list[TrafficSplit]:
        """The experiment of each scenario that has variants."""
        splits = (scenario.split(name) for name, scenario in self.scenarios.items())
        return [split for split in splits if split]

    def _check(self) -> None:
        _ = self.scenarios


def checked_scenario(name: str, table: object) -> Scenario:
    """Return a scenario from its table, or raise a `SettingsError` that says what is wrong."""
    variants = table.get("variants") if isinstance(table, dict) else None
    if isinstance(variants, list):
        example = f"[scenario.{name:.60}.variants.control]"
        raise SettingsError(f"scenario {name!r:.60}: each variant is a named table, as {example}")
    for variant, rules in variants.items() if isinstance(variants, dict) else ():
        # An error from the whole table would not say which variant is at fault.
        _converted(rules, Variant, describe_table(name, variant))
    scenario = _converted(table, Scenario, describe_table(name, None))
    try:
        scenario.check(name)
    except RuleError as error:
        raise SettingsError(str(error)) from None
    return scenario


def _converted(table: object, form: type[_Table], description: str) -> _Table:
    try:
        # This gives dates and the positions of pins the form that they have in JSON.
        return msgspec.convert(msgspec.to_builtins(table, str_keys=True), form)
    except (msgspec.ValidationError, TypeError) as error:
        raise SettingsError(f"{description}: {str(error).replace('$.', '')}") from None
