"""The `ripplerec` command."""

import io
import signal
import sys
from collections.abc import Callable

import typer

from ..store import RipplerecError
from . import demo, exporting, lookups, measuring, running
from .options import with_shared_flags
from .output import log_to_terminal, say

__all__ = ["main"]

COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Try it": [demo.demo, running.up],
    "Run it": [running.worker, running.send, running.replay],
    "Look up": [
        lookups.recommend,
        lookups.explain,
        lookups.similar,
        lookups.topics,
        lookups.tags,
        lookups.rank,
        lookups.status,
    ],
    "Measure": [measuring.backtest, measuring.tune],
    "List": [exporting.export, exporting.rejected],
}


def main() -> None:
    app = typer.Typer(
        help="A streaming graph recommender: events in Kafka become fresh top-k lists in Redis.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for panel, commands in COMMANDS.items():
        for command in commands:
            app.command(rich_help_panel=panel)(with_shared_flags(command))
    for number in (signal.SIGTERM, signal.SIGHUP):  # clean up as after Ctrl-C
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a terminal that lacks a character
    log_to_terminal()
    try:
        app(prog_name="ripplerec")
    except RipplerecError as error:
        say(f"ripplerec: {error}")
        sys.exit(1)
