"""Finds the column that says when each row happened, and says how its times are read."""

import re

from . import cells
from .columns import USUAL_NAMES
from .dates import CLOCK, DAY_AND_MONTH, YEAR_1990, is_date, is_recent_time
from .layout import Layout, most_fit
from .units import words_in

__all__: list[str] = []

_TIME_WORD = re.compile(r"time|date|stamp|epoch|unix|^(ts|dt|dat|at|on|when|utc|uts|start|end)$")
_OF_ACTIVITY = re.compile(r"watch|view|play|listen|click|scrobbl|rated|read|visit|purchas|stream")
_OF_OTHER_THING = re.compile(
    r"releas|publi|upload|birth|^dob|sign|regist|join|expir|availab|premier|launch|since|^air"
)
_HAS_CLOCK = re.compile(r"\d:\d\d|\d{9}")
_HAS_ZONE = re.compile(r"\d:\d\d.*(Z|UTC|GMT|[-+]\d\d)")
_UNIX_UNITS = ((1e18, "nanoseconds"), (1e14, "microseconds"), (1e11, "milliseconds"))


def is_time_of_activity(name: str) -> bool:
    """Return whether a column's name says that somebody did something then, as `played_at` does."""
    return any(map(_OF_ACTIVITY.match, words_in(name)))


def likeliest_time(layout: Layout) -> int | None:
    """Return the column of the role `ts`, or else the one whose name and cells fit it best."""
    if not layout.lacks("ts"):
        return layout.roles.get("ts")
    ranked = []
    for place in layout.unused():
        words = words_in(layout.names[place])
        if any(map(_OF_OTHER_THING.match, words)):
            continue
        texts = layout.values(place)
        is_named = any(map(_TIME_WORD.search, words))
        if most_fit(is_recent_time if is_named else _is_written_date, texts):
            is_sparse = 2 * len(texts) < len(layout.sample)
            is_coarse = not _has_clock(texts)
            is_other = not is_time_of_activity(layout.names[place]) and "start" not in words
            ranked.append((is_sparse, not is_named, is_coarse, is_other, place))
    return min(ranked)[-1] if ranked else None


def find_time(layout: Layout) -> None:
    """Settle the roles `ts` and `clock` of a log by the cells, since names alone can mislead."""
    has_parts = "ts" not in layout.roles and layout.roles.keys() >= {"day", "month", "year"}
    if layout.is_given("ts") or has_parts:
        return
    clocks = layout.values_of("clock")
    if not layout.is_given("clock") and most_fit(is_recent_time, clocks):
        del layout.roles["clock"]  # It has the date too.
    times = layout.values_of("ts")
    if "ts" in layout.roles and most_fit(is_recent_time, times):
        _prefer_finer_time(layout, times)
        return
    named = layout.roles.pop("ts", None)
    place = likeliest_time(layout)
    if place is None or (named is not None and not _is_no_time(times)):
        if named is not None:
            layout.roles["ts"] = named
        return
    layout.guess("ts", place, "is the time")
    lacks_clock = layout.lacks("clock") and not _has_clock(layout.values(place))
    if named is not None and lacks_clock and most_fit(CLOCK.fullmatch, times):
        layout.roles["clock"] = named


def _prefer_finer_time(layout: Layout, times: list[str]) -> None:
    """Let a column with the time of day replace one that has only the date."""
    if _has_clock(times) or "clock" in layout.roles:
        return
    for place in layout.named(USUAL_NAMES["ts"]):
        texts = layout.values(place)
        if len(texts) >= len(times) and most_fit(is_recent_time, texts) and _has_clock(texts):
            layout.guess("ts", place, f"is the time, since `{layout.name_of('ts')}` has only days")
            return


def _is_no_time(times: list[str]) -> bool:
    """Return whether cells are missing, times of day, or numbers too small for a date."""
    return not times or most_fit(lambda text: CLOCK.fullmatch(text) or len(text) < 5, times)


def _is_written_date(text: str) -> bool:
    return is_date(text) and text[0].isdecimal() and not text.isdecimal()


def _has_clock(times: list[str]) -> bool:
    return any(map(_HAS_CLOCK.search, times))


def describe_times(layout: Layout, cell_format: cells.CellFormat) -> None:
    """Name in the report what is taken for granted about the cells of the role `ts`."""
    times = layout.values_of("ts")
    if not times:
        return
    name = f"`{layout.name_of('ts')}`"
    first = times[0]
    report = layout.report
    if cell_format.serial_dates:
        report.guess(f"{name} has a spreadsheet's dates, in UTC")
    elif cells.NUMBER.fullmatch(first) and not cells.COMPACT_DATE.fullmatch(first):
        size = abs(float(first.replace(",", ".")))
        unit = next((unit for least, unit in _UNIX_UNITS if size >= least), "seconds")
        early = ", though that is before 1990" if size < YEAR_1990 else ""
        report.guess(f"{name} is Unix time in {unit}{early}")
    elif not all(map(_HAS_ZONE.search, layout.values_of("clock") or times)):
        report.guess(f"{name} names no time zone, and is read as UTC")
    if len(times) < len(layout.sample):
        report.guess(f"a row with no {name} has no time")
    order = cell_format.date_order
    if order and not layout.options.date_order and any(map(DAY_AND_MONTH.match, times)):
        first_part = "day" if order == "dmy" else "month"
        report.guess(f"{name} has the {first_part} first (--date-order decides)")
