"""The commands `backtest` and `tune`, which score the recommender on a log without servers."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from ..store import FileError, Settings
from ..store.settings import SETTINGS_FILE
from ..stream.files import FileOptions
from ..stream.files.ordering import Ordered
from .intake import DryRun, Intake
from .options import AsJson
from .output import duration, out, plain, print_json, progress_bar, table
from .settings_file import read_settings_text, with_settings

if TYPE_CHECKING:
    from ..evaluation.history import History
    from ..evaluation.live import LiveResult, OnProgress
    from ..evaluation.split import SplitResult
    from ..evaluation.tags import TagsResult

__all__: list[str] = []

Logs = Annotated[list[str], Argument(metavar="FILE...", help="`-` is standard input.")]
Depth = Annotated[int, Option("-k", "--k", min=1, help="The length of a list in live replay.")]
Samples = Annotated[int, Option(min=1, help="How many watches, or in a split users, to test.")]
Seed = Annotated[int, Option(min=0, help="Decides the sample.")]
First = Annotated[int | None, Option(min=1, metavar="N", help="Use only the first N watches.")]


def backtest(
    settings: Settings,
    reading: FileOptions,
    files: Logs,
    protocol: Annotated[
        Literal["live", "paper", "both", "tags"],
        Option(help="Live replay, the paper's split, both, or tag suggestions."),
    ] = "live",
    holdout: Annotated[
        float | None,
        Option(min=0.01, max=0.99, help="Split off this share at random, not by time."),
    ] = None,
    k: Depth = 10,
    samples: Samples = 10_000,
    seed: Seed = 0,
    seeds: Annotated[int, Option(min=1, help="How many times to hold posts out.")] = 5,
    first: First = None,
    html: Annotated[Path | None, Option(metavar="FILE", help="Also write a report.")] = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Score the recommender beside trending and other baselines, on your own log."""
    intake = Intake(files, reading)
    if dry_run:
        intake.dry_run(as_json)
        return
    from ..evaluation import live, report, split, tags

    _check_folder(html)
    live_result = None
    split_result = None
    tags_result = None
    if protocol == "tags":
        with Ordered(intake) as events, _progress() as on_progress:
            all_seeds = range(seed, seed + seeds)
            tags_result = tags.tags_test(list(events), settings, samples, all_seeds, on_progress)
    else:
        history = _history(intake, settings, first)
        with _progress() as on_progress:
            if protocol == "both" or (protocol == "live" and not holdout):
                live_result = live.live_replay(history, settings, k, samples, seed, on_progress)
            if protocol != "live" or holdout:
                parts = split.split_history(history, holdout, samples, seed)
                split_result = split.split_test(parts, settings, on_progress)
    if as_json:
        print_json({"live": live_result, "paper": split_result, "tags": tags_result})
    else:
        _print_results(live_result, split_result, tags_result)
    if html:
        title = plain(", ".join(Path(name).name for name in files))
        _write(html, report.page(title, live_result, split_result, tags_result))


def tune(
    settings: Settings,
    reading: FileOptions,
    files: Logs,
    output: Annotated[
        Path, Option(metavar="FILE", help="Its other settings stay.")
    ] = SETTINGS_FILE,
    k: Depth = 10,
    samples: Samples = 5000,
    seed: Seed = 0,
    first: First = None,
    as_json: AsJson = False,
) -> None:
    """Search settings on the early part of a log, score them on the rest, and write them."""
    from ..evaluation import tuning

    _check_folder(output)
    existing = read_settings_text(output)
    history = _history(Intake(files, reading), settings, first)
    with _progress() as on_progress:
        result = tuning.tune(history, settings, k, samples, seed, on_progress)
    chosen = {name: value for name, value in settings.chosen().items() if value != "default"}
    _write(output, with_settings(existing, chosen | result.changes))
    if as_json:
        print_json(result)
        return
    changes = ", ".join(f"{name} = {value:g}" for name, value in result.changes.items())
    out.print(f"Wrote {plain(output)}: {changes or 'no change did better'}.")
    out.print(
        f"Hit rate at {k} on the last fifth: {result.hit_rate_before:.3f} before, "
        f"{result.hit_rate_after:.3f} after."
    )


def _print_results(
    live: "LiveResult | None", split: "SplitResult | None", tags: "TagsResult | None"
) -> None:
    """Print the tables of the backtests that were run, and the parameters that they searched."""
    from ..evaluation.report import tables

    for caption, (heading, *rows) in tables(live, split, tags).items():
        shown = table(*heading)
        for row in rows:
            shown.add_row(*row)
        out.print(f"\n{caption}", style="bold")
        out.print(shown)
    if live:
        out.print(f"\nTrending is at its best half-life, {duration(live.trending_half_life)}.")
    if tags:
        shares = ", ".join(f"{name} = {value:g}" for name, value in tags.shares.items())
        out.print(f"\nHeterRank's search found {shares}.")


def _history(intake: Intake, settings: Settings, first: int | None) -> "History":
    """Read the files in time order, and with `first` keep only that many watches."""
    from ..evaluation.history import History

    with Ordered(intake) as events:
        history = History.of(events, settings.min_fraction)
    return history.first(min(first, len(history.users))) if first else history


@contextmanager
def _progress() -> Iterator["OnProgress"]:
    """Show a progress bar during the block, and give the function that moves it."""
    with progress_bar() as bar:
        task = bar.add_task("starting", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=stage, completed=done, total=total
        )


def _check_folder(path: Path | None) -> None:
    """Refuse an output file whose folder is missing, before any long work is done for it."""
    if path and not path.parent.is_dir():
        raise FileError(f"cannot write {path}: there is no folder {path.parent}")


def _write(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from None
