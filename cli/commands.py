"""The table of commands, and the start of the process. Only the command that is run is loaded.

A command is a function of its own name. Its docstring is its help, and its parameters are its flags
or the shared groups of flags in `options.py`.
"""

import gc
import io
import sys
from importlib import import_module

import typer

from ..store import RipplerecError
from .options import with_shared_flags
from .output import log_to_terminal, say
from .terminal import redeliver_dropped_interrupts, stop_on_lost_output, stop_on_signals

__all__: list[str] = []

PANELS = {
    "Try it": {"demo": "demo", "up": "serving"},
    "Run it": {**dict.fromkeys(["worker", "send", "replay"], "running"), "serve": "serving"},
    "Show a list": dict.fromkeys(
        ["recommend", "similar", "trending", "latest", "rerank", "page", "explain", "why-not"],
        "lists",
    ),
    "Look up": {
        **dict.fromkeys(["items", "user-data", "topics", "tags", "rank"], "lookups"),
        "status": "status",
    },
    "Edit": {"edit-topic": "editing"},
    "Measure": {**dict.fromkeys(["backtest", "tune"], "measuring"), "experiments": "experiments"},
    "List": {**dict.fromkeys(["export", "rejected"], "exporting"), "peek": "peeking"},
}
"""Under each heading of the help, this gives the module of each command by the command's name."""
COMMANDS_THAT_CLEAN_UP = frozenset({"demo", "up", "worker", "serve"})
"""The commands that have state to save or processes to end when their output is closed."""


def run() -> None:
    """Set the process up, and run the command. One of our own errors is printed as one line."""
    app = _app(sys.argv[1:2])
    stop_on_signals()
    redeliver_dropped_interrupts()
    if COMMANDS_THAT_CLEAN_UP.intersection(sys.argv[1:2]):
        stop_on_lost_output()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a terminal that lacks a character
    log_to_terminal()
    gc.freeze()
    gc.set_threshold(50_000)  # each batch makes thousands of objects, and hardly a cycle
    gc.enable()
    sys.setswitchinterval(0.0005)  # an event passes three threads, and each waits for the GIL
    try:
        app(prog_name="ripplerec")
    except RipplerecError as error:
        say(f"ripplerec: {error}")
        sys.exit(1)
    finally:
        gc.freeze()  # else the interpreter would look through everything as it exits


def _app(asked: list[str]) -> typer.Typer:
    """Return an application with the command that `asked` names, or with all if it names none."""
    app = typer.Typer(
        help="A streaming graph recommender: events in Kafka become fresh top-k lists in Redis.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(lambda: None)  # else a single command would lose its name
    names_a_command = any(name in modules for modules in PANELS.values() for name in asked)
    for panel, modules in PANELS.items():
        for name, module in modules.items():
            if name in asked or not names_a_command:
                command = getattr(import_module(f".{module}", __package__), name.replace("-", "_"))
                app.command(rich_help_panel=panel)(with_shared_flags(command))
    return app
