"""Results as rows for a table, and as one HTML page that needs nothing else."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from statistics import fmean

from .live import Group, Interval, LiveResult
from .split import DEPTH, SplitResult
from .tags import TagsResult

Rows = list[list[str]]
Line = tuple[Sequence[float], Sequence[float]]

COLOURS = ("#999999", "#e69f00", "#cc79a7", "#56b4e9", "#009e73", "#0030a0")
LEFT, TOP, WIDTH, HEIGHT = 56, 30, 390, 240
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3em .8em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
svg { width: 29em; max-width: 100%; font-size: 12px }
.key span { margin-right: 1.2em; white-space: nowrap }
"""


def tables(
    live: LiveResult | None, split: SplitResult | None, tags: TagsResult | None = None
) -> dict[str, Rows]:
    """By caption, a heading and then rows."""
    found = _tag_tables(tags) if tags else {}
    if live:
        for who, group in (("returning", live.returning), ("first-view", live.first_view)):
            if group.events:
                caption = f"Live replay at {live.k}: {group.events:,} watches by {who} users"
                found[caption] = _live_rows(group)
    if split:
        caption = f"Split: {split.tested_users:,} of {split.users:,} users, {split.items:,} items"
        found[caption] = [["method", "P@1", "P@10", "R@10", "R@100", "NDCG@10", "coverage@10"]]
        for method, c in split.methods.items():
            values = c.precision[0], c.precision[9], c.recall[9], c.recall[-1], c.ndcg_at_10
            found[caption].append([method, *(f"{v:.3f}" for v in values), f"{c.coverage[9]:.1%}"])
    return found


def _tag_tables(result: TagsResult) -> dict[str, Rows]:
    """Means over the seeds, each with half the range between them."""
    rows = [["method", *(f"P@{rank}" for rank in range(1, 6))]]
    for method, by_seed in result.precision.items():
        by_rank = zip(*by_seed, strict=True)
        rows.append([method, *(f"{fmean(v):.3f} ±{(max(v) - min(v)) / 2:.3f}" for v in by_rank)])
    return {f"Tag suggestions: {result.tested:,} of {result.posts:,} posts held out": rows}


def page(
    title: str, live: LiveResult | None, split: SplitResult | None, tags: TagsResult | None = None
) -> str:
    parts = [f"<h1>Backtest of {escape(title)}</h1>"]
    for caption, (heading, *rows) in tables(live, split, tags).items():
        cells = "".join(_row(row, "td") for row in rows)
        parts.append(f"<h2>{escape(caption)}</h2><table>{_row(heading, 'th')}{cells}</table>")
    if split:
        methods, ranks = split.methods, range(1, DEPTH + 1)
        keys = (
            f'<span><b style="color:{c}">━</b> {m}</span>'
            for m, c in zip(methods, COLOURS, strict=True)
        )
        by_views = {
            m: (list(c.top_1_by_views), list(c.top_1_by_views.values())) for m, c in methods.items()
        }
        parts += [
            f'<p class="key">{" ".join(keys)}</p>',
            _plot("Precision", "recall", {m: (c.recall, c.precision) for m, c in methods.items()}),
            _plot("Precision", "rank", {m: (ranks, c.precision) for m, c in methods.items()}),
            _plot("Recall", "rank", {m: (ranks, c.recall) for m, c in methods.items()}),
            _plot("Top-1 precision", "the user's training views", by_views),
            _plot("Coverage", "rank", {m: (ranks, c.coverage) for m, c in methods.items()}),
        ]
    head = f'<meta charset="utf-8"><title>Backtest</title><style>{STYLE}</style>'
    body = "".join(parts)
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>\n'


def _live_rows(group: Group) -> Rows:
    def within(value: float | None, interval: Interval | None, digits: int) -> str:
        margin = f" ±{(interval[1] - interval[0]) / 2:.{digits}f}" if interval else ""
        return "" if value is None else f"{value:.{digits}f}{margin}"

    return [["method", "hit rate", "over trending", "MRR", "NDCG", "coverage", "overlap"]] + [
        [
            method,
            within(s.hit_rate, s.hit_rate_interval, 3),
            within(s.over_trending, s.over_trending_interval, 2),
            f"{s.mrr:.3f}",
            f"{s.ndcg:.3f}",
            f"{s.coverage:.1%}",
            f"{s.overlap:.0%}",
        ]
        for method, s in group.methods.items()
    ]


def _row(cells: Sequence[str], tag: str) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"


def _plot(what: str, by: str, lines: Mapping[str, Line]) -> str:
    xs, ys = (_ticks(max(max(line[axis]) for line in lines.values())) for axis in (0, 1))
    bottom = TOP + HEIGHT

    def place(x: float, y: float) -> tuple[float, float]:
        return round(LEFT + WIDTH * x / xs[-1], 1), round(bottom - HEIGHT * y / ys[-1], 1)

    shapes = [f'<text x="{LEFT}" y="16" font-weight="bold">{what} by {escape(by)}</text>']
    for tick in ys:
        y = place(0, tick)[1]
        shapes.append(f'<path d="M{LEFT} {y}h{WIDTH}" stroke="#ddd"/>')
        shapes.append(f'<text x="{LEFT - 6}" y="{y + 4}" text-anchor="end">{tick:g}</text>')
    for tick in xs:
        shapes.append(
            f'<text x="{place(tick, 0)[0]}" y="{bottom + 18}" text-anchor="middle">{tick:g}</text>'
        )
    for line, colour in zip(lines.values(), COLOURS, strict=True):
        points = " ".join("{},{}".format(*place(x, y)) for x, y in zip(*line, strict=True))
        shapes.append(
            f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>'
        )
    return f'<svg viewBox="0 0 464 310" role="img">{"".join(shapes)}</svg>'


def _ticks(largest: float) -> list[float]:
    """Round values from 0 to at least the largest."""
    largest = largest or 1
    unit = 10 ** math.floor(math.log10(largest / 5))
    step = next(unit * factor for factor in (1, 2, 5, 10) if largest / (unit * factor) <= 6)
    return [round(n * step, 10) for n in range(math.ceil(largest / step) + 1)]
