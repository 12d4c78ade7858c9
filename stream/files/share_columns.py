"""Finds how much of its item each row of a log has played, and in which units it says so."""

from contextlib import suppress
from statistics import median

from ...store.events import MAX_FRACTION
from . import cells
from .columns import POSITION_NAMES, column_flag
from .contents import FRACTION_ROLES
from .layout import Layout
from .units import SECONDS_IN, unit_in

__all__: list[str] = []

EITHER_SCALE = ("progress", "completion", "completionrate", "watchrate", "watchprogress", "portion")
"""The folded names of the shares that some logs write up to 1, and others up to 100."""
PLAUSIBLE_SHARES = (0.02, 10)
"""A log's largest share is at least the first of these, and its median at most the second."""


def find_share(layout: Layout, cell_format: cells.CellFormat) -> None:
    """Tell fractions from percentages by the cells, where a column's name is unclear or wrong."""
    roles = layout.roles
    if layout.is_given("fraction") or layout.is_given("percent") or "fraction" in roles:
        return
    if "percent" in roles:
        numbers = _numbers(layout.values_of("percent"), cell_format)
        has_signs = any(text.endswith("%") for text in layout.values_of("percent"))
        if not has_signs and len(set(numbers) - {0}) > 1 and max(numbers) <= 1:
            layout.guess("fraction", roles["percent"], "is a fraction, since none is over 1")
        else:
            layout.report.guess(f"`{layout.name_of('percent')}` is a percentage, up to 100")
    elif not roles.keys() >= {"played", "duration"}:
        for place in layout.named(EITHER_SCALE)[:1]:
            numbers = _numbers(layout.values(place), cell_format)
            if numbers and min(numbers) >= 0 and max(numbers) <= 100:
                role = "fraction" if max(numbers) <= 1 else "percent"
                layout.guess(role, place, f"is the {role} that was watched")


def has_loops(layout: Layout) -> bool:
    """Return whether the role `fraction` is a ratio of which only a few are far over 1."""
    if "fraction" not in layout.roles or "ratio" not in layout.keys[layout.roles["fraction"]]:
        return False
    ratios = _numbers(layout.values_of("fraction"), cells.CellFormat())
    return bool(ratios) and median(ratios) <= MAX_FRACTION


def find_units(layout: Layout, cell_format: cells.CellFormat) -> dict[str, float]:
    """Return the seconds in a unit of the columns `played` and `duration`, and report them."""
    roles = layout.roles
    if "played" not in roles:
        return {}
    if "duration" not in roles:
        if not roles.keys() & {"fraction", "percent"}:
            layout.report.warn(
                f"no column is the item's length, so any `{layout.name_of('played')}` over 0 is a "
                "full watch: name it with --column duration=NAME"
            )
        return {"played": 1}
    stated = {
        role: unit_in(layout.options.columns.get(role) or layout.names[roles[role]])
        for role in ("played", "duration")
    }
    units = {role: unit or "seconds" for role, unit in stated.items()}
    if not _are_plausible(layout, cell_format, units):
        shared = stated["played"] or stated["duration"] or "seconds"
        alike = {role: unit or shared for role, unit in stated.items()}
        if _are_plausible(layout, cell_format, alike):
            units = alike
        else:
            layout.report.warn(
                f"`{layout.name_of('played')}` is far from `{layout.name_of('duration')}`: if a "
                "unit is wrong, state it, as in --column duration=NAME:minutes"
            )
    for role, unit in units.items():
        is_overruled = roles.keys() & {"fraction", "percent"}
        if not is_overruled and not all(":" in text for text in layout.values_of(role)):
            layout.report.guess(f"`{layout.name_of(role)}` is in {unit}")
    return {role: SECONDS_IN[unit] for role, unit in units.items()}


def note_lone_duration(layout: Layout) -> None:
    """Say that a log's durations are not read, since nothing tells what share was played."""
    if layout.roles.keys() & FRACTION_ROLES != {"duration"} or not layout.values_of("duration"):
        return
    name = layout.name_of("duration")
    if places := layout.named(POSITION_NAMES):
        position = layout.names[places[0]][:60]
        layout.report.warn(
            f"every row is a full watch: if `{position}` is how far `{name}` was played, give "
            f"{column_flag('played', position)}, or read a player's heartbeats with --input"
        )
    else:
        layout.report.guess(
            f"a watch is a full one however short its `{name}` is: if that is the time played, "
            f"give {column_flag('played', name)} and --column duration=NAME for the item's length"
        )


def _are_plausible(layout: Layout, cell_format: cells.CellFormat, units: dict[str, str]) -> bool:
    """Return whether the sampled rows have played likely shares of their items in some units."""
    shares = []
    for row in layout.sample:
        with suppress(ValueError, IndexError, ArithmeticError):
            played, duration = (
                cell_format.seconds(row[layout.roles[role]], role, SECONDS_IN[units[role]])
                for role in ("played", "duration")
            )
            if played > 0:
                shares.append(played / duration)
    least, most = PLAUSIBLE_SHARES
    return not shares or (max(shares) >= least and median(shares) <= most)


def _numbers(texts: list[str], cell_format: cells.CellFormat) -> list[float]:
    numbers = []
    for text in texts:
        with suppress(ValueError):
            numbers.append(cell_format.number(text.removesuffix("%").strip(), "share"))
    return numbers
