"""The commands `backtest` and `tune`, which score the recommender on a log without servers."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from ..store import FileError, Settings, SettingsError
from ..store.settings import SETTINGS_FILE
from ..stream.files import FileOptions
from ..stream.files.ordering import Ordered
from .intake import DryRun, Intake
from .options import AsJson
from .output import duration, out, plain, print_json, progress_bar, table
from .settings_file import read_settings_text, with_settings

if TYPE_CHECKING:
    from ..evaluation.history import History
    from ..evaluation.live import OnProgress
    from ..evaluation.report import Backtest

__all__: list[str] = []

Logs = Annotated[list[str], Argument(metavar="FILE...", help="`-` is standard input.")]
Depth = Annotated[int, Option("-k", "--k", min=1, help="The length of a list, except in a split.")]
Samples = Annotated[int, Option(min=1, help="How many watches to test, or users if not live.")]
Seed = Annotated[int, Option(min=0, help="Decides the sample, and the order of tied times.")]
First = Annotated[int | None, Option(min=1, metavar="N", help="Use only the first N watches.")]


def backtest(
    settings: Settings,
    reading: FileOptions,
    files: Logs,
    protocol: Annotated[
        Literal["live", "paper", "both", "tags", "leave-one-out", "visits"],
        Option(
            help="Live replay, the paper's split, both, tag suggestions, each last item, or up "
            "next and repeats within visits."
        ),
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
    from ..evaluation import leave_one_out, live, report, split, tags, visits

    if holdout and protocol in ("leave-one-out", "visits"):
        raise SettingsError(f"--holdout is for the paper's split, not for {protocol}")
    _check_folder(html)
    results = report.Backtest()
    if protocol == "tags":
        with Ordered(intake) as events, _progress() as on_progress:
            all_seeds = range(seed, seed + seeds)
            results.tags = tags.tags_test(list(events), settings, samples, all_seeds, on_progress)
    else:
        history = _history(intake, settings, first, seed, with_repeats=protocol == "visits")
        results.watches = len(history.users)
        results.tied_watches = history.tied_watches()
        with _progress() as on_progress:
            if protocol == "both" or (protocol == "live" and not holdout):
                results.live = live.live_replay(history, settings, k, samples, seed, on_progress)
            if protocol in ("paper", "both") or holdout:
                parts = split.split_history(history, holdout, samples, seed)
                results.paper = split.split_test(parts, settings, on_progress)
            if protocol == "leave-one-out":
                results.leave_one_out = leave_one_out.leave_one_out(
                    history, settings, k, samples, seed, on_progress
                )
            if protocol == "visits":
                results.visits = visits.visits_test(
                    history, settings, k, samples, seed, on_progress
                )
    if as_json:
        print_json(results)
    else:
        _print_results(results)
    if html:
        title = plain(", ".join(Path(name).name or name for name in files))
        _write(html, report.page(title, results))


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
    from ..evaluation import report, tuning

    _check_folder(output)
    existing = read_settings_text(output)
    history = _history(Intake(files, reading), settings, first, seed)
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
    out.print(report.note_on_ties(result.tied_watches, len(history.users)))


def _print_results(results: "Backtest") -> None:
    """Print the tables of the backtests that were run, and the parameters that they searched."""
    from ..evaluation.report import notes, tables

    for caption, (heading, *rows) in tables(results).items():
        shown = table(*heading)
        for row in rows:
            shown.add_row(*row)
        out.print(f"\n{caption}", style="bold")
        out.print(shown)
    if sentences := notes(results):
        out.print("\n" + "\n".join(sentences))
    if live := results.live:
        out.print(f"\nTrending is at its best half-life, {duration(live.trending_half_life)}.")
    if tags := results.tags:
        shares = ", ".join(f"{name} = {value:g}" for name, value in tags.shares.items())
        out.print(f"\nHeterRank's search found {shares}.")


def _history(
    intake: Intake, settings: Settings, first: int | None, seed: int, with_repeats: bool = False
) -> "History":
    """Read the files in time order with ties shuffled, and keep only the `first` watches."""
    from ..evaluation.history import History

    with Ordered(intake) as events:
        history = History.of(events, settings.min_fraction, seed, with_repeats)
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
