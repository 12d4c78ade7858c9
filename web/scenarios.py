"""The routes with which an editor reads the published scenarios, and tries a changed one."""

from typing import Annotated, Any

import msgspec
import tomlkit
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field, StrictBool, StrictFloat, StrictInt

from ..store import AsyncReader, Recommendations, RuleError, SettingsError
from ..store.filters.scenario_tables import Scenario
from ..store.ranking.request import MAX_LISTED
from ..store.ranking.why_not import Placement
from ..store.settings.scenarios import checked_scenario
from .answers import answer, giving
from .fields import Count, Id, Text

__all__: list[str] = []

router = APIRouter(prefix="/v1", tags=["rules"])


class Trial(BaseModel):
    """A scenario that need not be published, and the request to try it on."""

    name: Id
    table: dict[str, Any] = Field({}, description="What `[scenario.NAME]` would hold.")
    variant: Text | None = Field(None, description="The variant to apply, if it has any.")
    user: Id | None = None
    recent: Annotated[list[Id], Field(max_length=MAX_LISTED)] = []
    params: dict[Text, StrictBool | StrictInt | StrictFloat | str] = {}
    k: Count = 10
    item: Id | None = Field(None, description="An item to say the `placement` of.")


class ScenarioPreview(msgspec.Struct, frozen=True):
    """What a scenario would give."""

    result: Recommendations
    placement: Placement | None
    toml: str
    """The scenario, for `ripplerec.toml`."""


@router.get("/scenarios", responses=giving(dict[str, dict[str, Any]]))
async def scenarios(request: Request) -> Response:
    """The table of each scenario that the worker publishes, by name."""
    return answer(await request.app.state.reader.scenarios())


@router.post(
    "/scenarios/preview", responses=giving(ScenarioPreview, _413="Too large", _415="No JSON")
)
async def preview(request: Request, trial: Trial) -> Response:
    """The list that a scenario would give, and its TOML. Nothing is changed."""
    reader: AsyncReader = request.app.state.reader
    try:
        scenario = checked_scenario(trial.name, trial.table)
        toml = as_toml(trial.name, scenario)
    except (SettingsError, ValueError, RecursionError) as error:
        raise RuleError(str(error), field="table") from None
    if trial.variant is not None and trial.variant not in scenario.variants:
        raise RuleError(f"the scenario has no variant {trial.variant!r:.70}", field="variant")
    table = scenario.table_of(trial.variant)
    keywords: dict[str, Any] = {
        "k": trial.k,
        "recent": trial.recent,
        "where": table.where,
        "params": trial.params | table.params,
        "boost": table.boost,
        "at_most": table.at_most,
        "pin": table.pin,
        "repeats": table.repeats,
        "explore": table.explore,
    }
    result = await reader.recommend(trial.user, **keywords)
    placement = await reader.why_not(trial.user, trial.item, **keywords) if trial.item else None
    return answer(ScenarioPreview(result, placement, toml))


def as_toml(name: str, scenario: Scenario) -> str:
    """Return a scenario's table and those of its variants, with each rule on one line."""
    fields = msgspec.to_builtins(scenario)
    variants = fields.pop("variants", {})
    tables = [(["scenario", name], fields)]
    tables += [(["scenario", name, "variants", each], rules) for each, rules in variants.items()]
    return "\n".join(_table_as_toml(path, rules) for path, rules in tables)


def _table_as_toml(path: list[str], rules: dict[str, Any]) -> str:
    lines = [f"[{tomlkit.key(path).as_string()}]"]
    for name, value in rules.items():
        written = tomlkit.item(value)
        if isinstance(value, dict):
            written = tomlkit.inline_table()
            written.update(value)
        lines.append(f"{name} = {written.as_string()}")
    return "\n".join(lines) + "\n"
