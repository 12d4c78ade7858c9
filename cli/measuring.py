"""Commands that score the recommender on a log. They need no servers."""

import json
import tomllib
from collections.abc import Callable, Iterator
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

if TYPE_CHECKING:
    from ..evaluation.history import History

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
    replayed, trained, tagged = None, None, None
    if protocol == "tags":
        with Ordered(intake) as events, _progress() as show:
            tagged = tags.tags_test(
                list(events), settings, samples, range(seed, seed + seeds), show
            )
    else:
        history = _history(intake, settings, first)
        with _progress() as show:
            if protocol == "both" or (protocol == "live" and not holdout):
                replayed = live.live_replay(history, settings, k, samples, seed, show)
            if protocol != "live" or holdout:
                parts = split.split_history(history, holdout, samples, seed)
                trained = split.split_test(parts, settings, show)
    if as_json:
        print_json({"live": replayed, "paper": trained, "tags": tagged})
    else:
        for caption, (heading, *rows) in report.tables(replayed, trained, tagged).items():
            shown = table(*heading)
            for row in rows:
                shown.add_row(*row)
            out.print(f"\n{caption}", style="bold")
            out.print(shown)
        if replayed:
            out.print(
                f"\nTrending is at its best half-life, {duration(replayed.trending_half_life)}."
            )
        if tagged:
            found = ", ".join(f"{name} = {value:g}" for name, value in tagged.shares.items())
            out.print(f"\nHeterRank's search found {found}.")
    if html:
        title = plain(", ".join(Path(name).name for name in files))
        _write(html, report.page(title, replayed, trained, tagged))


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
    kept = _existing_lines(output)
    history = _history(Intake(files, reading), settings, first)
    with _progress() as show:
        result = tuning.tune(history, settings, k, samples, seed, show)
    chosen = {name: value for name, value in settings.chosen().items() if value != "default"}
    written = chosen | result.changes
    lines = [line for line in kept if line.partition("=")[0].strip(" \"'") not in written]
    lines += [f"{name} = {json.dumps(value)}" for name, value in written.items()]
    _write(output, "".join(f"{line}\n" for line in lines))
    if as_json:
        print_json(result)
        return
    changes = ", ".join(f"{name} = {value:g}" for name, value in result.changes.items())
    out.print(f"Wrote {plain(output)}: {changes or 'no change did better'}.")
    out.print(
        f"Hit rate at {k} on the last fifth: {result.hit_rate_before:.3f} before, "
        f"{result.hit_rate_after:.3f} after."
    )


def _history(intake: Intake, settings: Settings, first: int | None) -> "History":
    from ..evaluation.history import History

    with Ordered(intake) as events:
        history = History.of(events, settings.min_fraction)
    return history.first(min(first, len(history.users))) if first else history


@contextmanager
def _progress() -> Iterator[Callable[[str, int, int], None]]:
    with progress_bar() as bar:
        task = bar.add_task("starting", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=stage, completed=done, total=total
        )


def _existing_lines(path: Path) -> list[str]:
    try:
        text = path.read_text(encoding="utf-8-sig") if path.exists() else ""
        tomllib.loads(text)
    except (OSError, ValueError) as error:
        raise SettingsError(f"{path} is no settings file, and stays as it is: {error}") from None
    return text.splitlines()


def _check_folder(path: Path | None) -> None:
    if path and not path.parent.is_dir():
        raise FileError(f"cannot write {path}: there is no folder {path.parent}")


def _write(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from None
