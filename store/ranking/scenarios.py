"""Joins a request's own rules with those of the scenarios that the worker has published."""

import difflib
from functools import lru_cache

import msgspec
from msgspec.structs import replace

from ..errors import RuleError
from ..filters.rule_set import CACHED_FILTERS, NO_RULES, RuleSet, Scenario, parameter_values
from .request import Request

__all__: list[str] = []

_decode = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def rules_of(request: Request, scenarios: bytes | None) -> RuleSet:
    """Return all the rules of a request, given the value of the `SCENARIOS` record.

    Raises:
        RuleError: A scenario is unknown, or does not fit the request's `params`.
    """
    if not request.scenario:
        return request.rules
    rules = NO_RULES
    for name in request.scenario:
        params = msgspec.json.encode(request.params)
        rules = _scenario_rules(scenarios or b"{}", name, params).over(rules)
    return request.rules.over(rules)


@lru_cache(CACHED_FILTERS)
def _scenario_rules(scenarios: bytes, name: str, encoded_params: bytes) -> RuleSet:
    tables = _decode(scenarios)
    if name not in tables:
        matches = difflib.get_close_matches(name[:100], tables, n=1)
        hint = f"did you mean {matches[0]!r}?" if matches else "add it to the worker's settings"
        raise RuleError(f"no scenario {name!r:.60} is published: {hint}", field="scenario")
    try:
        scenario = msgspec.json.decode(tables[name], type=Scenario)
    except msgspec.ValidationError as error:  # A rule that is not understood must not be skipped.
        fault = f"scenario {name!r:.60} needs a newer reader: {error}"
        raise RuleError(fault, field="scenario") from None
    params = msgspec.json.decode(encoded_params)
    warnings = tuple(
        f"scenario {name!r:.60} sets `:{parameter}` itself, and does not take it from `params`"
        for parameter, value in parameter_values(scenario.params, "params").items()
        if params.get(parameter, value) != value
    )
    return replace(scenario.rules(name, params), warnings=warnings)
