"""The results of backtests as tables, and as one HTML page that needs no other file."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from statistics import fmean

import msgspec

from .leave_one_out import MIN_VIEWS, LeaveOneOutResult
from .live import LiveResult
from .scoring import Accuracy, CohortScores, Interval
from .split import DEPTH, SplitResult
from .tags import TagsResult
from .visits import VisitsResult

Rows = list[list[str]]
"""The cells of a table, whose first row is its heading."""
Series = tuple[Sequence[float], Sequence[float]]
"""The x values and the y values of one curve."""

COLOURS = ("#999999", "#e69f00", "#cc79a7", "#56b4e9", "#009e73", "#0030a0")
"""The colour of each method of the split, in the order of its results."""

# The area of a plot inside its axes, in SVG units.
LEFT = 56
TOP = 30
WIDTH = 390
HEIGHT = 240

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3em .8em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
svg { width: 29em; max-width: 100%; font-size: 12px }
.key span { margin-right: 1.2em; white-space: nowrap }
"""


class Backtest(msgspec.Struct, kw_only=True):
    """The results of one run, as `--json` prints them. A protocol that was not run has None."""

    live: LiveResult | None = None
    paper: SplitResult | None = None
    tags: TagsResult | None = None
    leave_one_out: LeaveOneOutResult | None = None
    watches: int | None = None
    """The number of watches in the log, without repeats. The test of tags does not count them."""
    tied_watches: int | None = None
    """How many of those have the same time as another, and were shuffled."""
    visits: VisitsResult | None = None


def tables(results: Backtest) -> dict[str, Rows]:
    """Return the tables of the protocols that were run, by their captions."""
    by_caption = {}
    if tags := results.tags:
        caption = f"Tag suggestions: {tags.tested:,} of {tags.posts:,} posts held out"
        by_caption[caption] = _tag_rows(tags)
    if live := results.live:
        cohorts = {
            "by returning users": live.returning,
            "by first-view users": live.first_view,
            "that start a visit": live.visit_start,
            "later in a visit": live.within_visit,
        }
        for description, cohort in cohorts.items():
            if cohort.events:
                caption = f"Live replay at {live.k}: {cohort.events:,} watches {description}"
                by_caption[caption] = _live_rows(cohort)
    if split := results.paper:
        caption = f"Split: {split.tested_users:,} of {split.users:,} users, {split.items:,} items"
        by_caption[caption] = _split_rows(split)
    if last := results.leave_one_out:
        users = f"{last.tested_users:,} of {last.users:,} users"
        by_caption[f"Leave-one-out: {users}, {last.items:,} items"] = _accuracy_rows(
            last.methods, last.k
        )
    if visits := results.visits:
        by_caption[f"Within visits: {visits.events:,} views"] = _accuracy_rows(
            visits.methods, visits.k
        )
        if 0 < visits.first_events < visits.events:
            caption = f"Within visits: the {visits.first_events:,} that are no repeats"
            by_caption[caption] = _accuracy_rows(visits.first_methods, visits.k)
    return by_caption


def notes(results: Backtest) -> list[str]:
    """Return sentences that say what was done to the log before it was tested on."""
    sentences = []
    if results.watches and results.tied_watches is not None:
        sentences.append(note_on_ties(results.tied_watches, results.watches))
    if last := results.leave_one_out:
        if last.interleaved:
            sentences.append("The watches have no times, so the users were interleaved at random.")
        sentences.append(f"Repeated watches, which were left out: {last.repeats:,}.")
        sentences.append(
            f"Users with under {MIN_VIEWS} views, applied but not tested: {last.short_users:,}."
        )
    return sentences


def note_on_ties(tied_watches: int, watches: int) -> str:
    """Return a sentence that says how many of a log's watches were shuffled for their times."""
    if not tied_watches:
        return "No watches have tied times."
    return f"{tied_watches:,} of {watches:,} watches have tied times, and were shuffled."


def page(title: str, results: Backtest) -> str:
    """Return an HTML page with the tables of the backtests, and the curves of the split.

    Args:
        title: What was tested, such as the names of the files. It is escaped here.
        results: The results of the protocols that were run.
    """
    elements = [f"<h1>Backtest of {escape(title)}</h1>"]
    elements += [f"<p>{escape(note)}</p>" for note in notes(results)]
    for caption, (heading, *rows) in tables(results).items():
        markup = _html_row(heading, "th") + "".join(_html_row(row, "td") for row in rows)
        elements.append(f"<h2>{escape(caption)}</h2><table>{markup}</table>")
    if results.paper:
        elements += _split_plots(results.paper)
    head = f'<meta charset="utf-8"><title>Backtest</title><style>{STYLE}</style>'
    body = "".join(elements)
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>\n'


def _live_rows(cohort: CohortScores) -> Rows:
    rows = [["method", "hit rate", "over trending", "MRR", "NDCG", "coverage", "overlap", "bias"]]
    rows += [
        [
            method,
            _with_margin(scores.hit_rate, scores.hit_rate_interval, digits=3),
            _with_margin(scores.over_trending, scores.over_trending_interval, digits=2),
            f"{scores.mrr:.3f}",
            f"{scores.ndcg:.3f}",
            f"{scores.coverage:.1%}",
            f"{scores.overlap:.0%}",
            _with_margin(scores.popularity_bias, None, digits=2),
        ]
        for method, scores in cohort.methods.items()
    ]
    return rows


def _accuracy_rows(methods: Mapping[str, Accuracy], k: int) -> Rows:
    rows = [["method", *(f"{metric}@{k}" for metric in ("HR", "NDCG", "MRR"))]]
    rows += [
        [
            method,
            _with_margin(scores.hit_rate, scores.hit_rate_interval, digits=4),
            _with_margin(scores.ndcg, scores.ndcg_interval, digits=4),
            _with_margin(scores.mrr, scores.mrr_interval, digits=4),
        ]
        for method, scores in methods.items()
    ]
    return rows


def _split_rows(result: SplitResult) -> Rows:
    rows = [["method", "P@1", "P@10", "R@10", "R@100", "NDCG@10", "coverage@10"]]
    rows += [
        [
            method,
            f"{curves.precision[0]:.3f}",
            f"{curves.precision[9]:.3f}",
            f"{curves.recall[9]:.3f}",
            f"{curves.recall[-1]:.3f}",
            f"{curves.ndcg_at_10:.3f}",
            f"{curves.coverage[9]:.1%}",
        ]
        for method, curves in result.methods.items()
    ]
    return rows


def _tag_rows(result: TagsResult) -> Rows:
    """Return each precision as its mean over the seeds, with half the range between them."""
    rows = [["method", *(f"P@{rank}" for rank in range(1, 6))]]
    for method, by_seed in result.precision.items():
        cells = [
            _with_margin(fmean(values), (min(values), max(values)), digits=3)
            for values in zip(*by_seed, strict=True)
        ]
        rows.append([method, *cells])
    return rows


def _with_margin(value: float | None, interval: Interval | None, digits: int) -> str:
    """Return a value as text, with half the width of its interval if it has one."""
    if value is None:
        return ""
    margin = f" ±{(interval[1] - interval[0]) / 2:.{digits}f}" if interval else ""
    return f"{value:.{digits}f}{margin}"


def _html_row(cells: Sequence[str], tag: str) -> str:
    markup = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{markup}</tr>"


def _split_plots(result: SplitResult) -> list[str]:
    """Return the HTML of a legend, and of five plots that each have a curve for every method."""
    legend = " ".join(
        f'<span><b style="color:{colour}">━</b> {method}</span>'
        for method, colour in zip(result.methods, COLOURS, strict=True)
    )
    methods = result.methods.values()
    ranks = range(1, DEPTH + 1)
    top_1_by_views = [
        (list(curves.top_1_by_views), list(curves.top_1_by_views.values())) for curves in methods
    ]
    return [
        f'<p class="key">{legend}</p>',
        _plot("Precision", "recall", [(curves.recall, curves.precision) for curves in methods]),
        _plot("Precision", "rank", [(ranks, curves.precision) for curves in methods]),
        _plot("Recall", "rank", [(ranks, curves.recall) for curves in methods]),
        _plot("Top-1 precision", "the user's training views", top_1_by_views),
        _plot("Coverage", "rank", [(ranks, curves.coverage) for curves in methods]),
    ]


def _plot(y_label: str, x_label: str, curves: Sequence[Series]) -> str:
    """Return an SVG line chart whose axes start at 0, with a curve in each of `COLOURS`."""
    x_ticks = _ticks(max(max(xs) for xs, _ in curves))
    y_ticks = _ticks(max(max(ys) for _, ys in curves))
    bottom = TOP + HEIGHT

    def svg_x(x: float) -> float:
        return round(LEFT + WIDTH * x / x_ticks[-1], 1)

    def svg_y(y: float) -> float:
        return round(bottom - HEIGHT * y / y_ticks[-1], 1)

    shapes = [f'<text x="{LEFT}" y="16" font-weight="bold">{y_label} by {escape(x_label)}</text>']
    for tick in y_ticks:
        level = svg_y(tick)
        shapes.append(f'<path d="M{LEFT} {level}h{WIDTH}" stroke="#ddd"/>')
        shapes.append(f'<text x="{LEFT - 6}" y="{level + 4}" text-anchor="end">{tick:g}</text>')
    for tick in x_ticks:
        shapes.append(
            f'<text x="{svg_x(tick)}" y="{bottom + 18}" text-anchor="middle">{tick:g}</text>'
        )
    for (xs, ys), colour in zip(curves, COLOURS, strict=True):
        points = " ".join(f"{svg_x(x)},{svg_y(y)}" for x, y in zip(xs, ys, strict=True))
        shapes.append(
            f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>'
        )
    return f'<svg viewBox="0 0 464 310" role="img">{"".join(shapes)}</svg>'


def _ticks(largest: float) -> list[float]:
    """Return round, evenly spaced values from 0 to at least `largest`."""
    largest = largest or 1
    unit = 10 ** math.floor(math.log10(largest / 5))
    step = next(unit * factor for factor in (1, 2, 5, 10) if largest / (unit * factor) <= 6)
    return [round(index * step, 10) for index in range(math.ceil(largest / step) + 1)]
