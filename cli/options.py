"""Groups of flags that several commands share.

A command takes a group by having a parameter with the group's name in `_GROUPS`, such as
`settings`. It is then called with the one value that the group's flags are turned into.
"""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..store.errors import SettingsError
from ..store.settings import Settings, given_settings
from ..stream.files.options import MEANINGS, Contents, DateOrder, DecimalMark, FileOptions
from ..stream.position import Recovery

if TYPE_CHECKING:
    from ..store import Reader

__all__: list[str] = []

AsJson = Annotated[bool, Option("--json", help="Print the result as JSON.")]


def _setting_flag(metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text, rich_help_panel="Settings")


def _file_flag(metavar: str | None, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text, rich_help_panel="Files")


def _recovery_flag(name: str, text: str, metavar: str | None = None) -> Any:
    return Option(f"--{name}", metavar=metavar, help=text, rich_help_panel="Recovery")


def _given_settings(
    kafka: Annotated[
        str | None, _setting_flag("HOST:PORT", "Brokers. Default: localhost:9092")
    ] = None,
    topic: Annotated[str | None, _setting_flag("NAME", "Default: ripplerec.events")] = None,
    redis: Annotated[str | None, _setting_flag("URL", "Default: redis://localhost:6379")] = None,
    namespace: Annotated[
        str | None, _setting_flag("NAME", "Key prefix. Default: ripplerec")
    ] = None,
    state: Annotated[
        str | None, _setting_flag("DIR", "For checkpoints. Default: .ripplerec")
    ] = None,
    preset: Annotated[
        str | None, _setting_flag("NAME", "default, adsorption-d or adsorption-n")
    ] = None,
    others: Annotated[
        list[str] | None, _setting_flag("NAME=VALUE", "Any setting.", "--set")
    ] = None,
) -> dict[str, Any]:
    """Return the settings that flags, variables and the file give, unchecked and without defaults.

    A setting's own flag wins over `--set`.
    """
    own_flags = {
        "kafka": kafka,
        "topic": topic,
        "redis": redis,
        "namespace": namespace,
        "state": state,
        "preset": preset,
    }
    flags = {name.replace("-", "_"): value for name, value in pairs_in(others, "--set").items()}
    flags |= {name: value for name, value in own_flags.items() if value is not None}
    return given_settings(flags)


@functools.wraps(_given_settings)  # so that it has the same flags
def _settings(**flags: Any) -> Settings:
    return Settings.of(**_given_settings(**flags))


def _file_options(
    column: Annotated[
        list[str] | None, _file_flag("ROLE=NAME", "Say which column is the user, item, ts...")
    ] = None,
    header: Annotated[
        str | None, _file_flag("A,B,C", "Name the columns of a file with no header.")
    ] = None,
    contents: Annotated[Contents | None, _file_flag(None, "What the rows are.")] = None,
    delimiter: Annotated[str | None, _file_flag("TEXT", "What separates the cells.")] = None,
    encoding: Annotated[str | None, _file_flag("NAME", "Such as shift-jis.")] = None,
    date_order: Annotated[DateOrder | None, _file_flag(None, "How to read 03/04/2024.")] = None,
    decimal: Annotated[DecimalMark | None, _file_flag(None, "How to read 1,200.")] = None,
    types: Annotated[
        list[str] | None,
        _file_flag("VALUE=MEANING", f"What a type of row is: {', '.join(MEANINGS)}.", "--type"),
    ] = None,
    min_rating: Annotated[
        float | None, _file_flag("N", "A lower rating only marks its item as seen.")
    ] = None,
    user: Annotated[str | None, _file_flag("ID", "Whose history a file with no users is.")] = None,
    sheet: Annotated[str | None, _file_flag("NAME", "The sheet of a workbook to read.")] = None,
    input_name: Annotated[
        str | None,
        _file_flag("NAME", "Read the files by the rules of this \\[\\[input]] table.", "--input"),
    ] = None,
    *,
    set_flags: list[str] | None = None,
) -> FileOptions:
    """Return how to read files. `set_flags` are the values of `--set`, which may give inputs."""
    return FileOptions(
        columns=pairs_in(column, "--column"),
        header=[name.strip() for name in header.split(",")] if header else (),
        contents=contents,
        delimiter=delimiter,
        encoding=encoding,
        date_order=date_order,
        decimal=decimal,
        types=_meanings(types),
        min_rating=min_rating,
        user=user,
        sheet=sheet,
        input=None if input_name is None else _settings(others=set_flags).input_named(input_name),
    )


def _meanings(texts: list[str] | None) -> dict[str, str]:
    """Return the meaning that `--type` gives to each value, which may itself hold a `=`."""
    meanings = {}
    for text in texts or ():
        value, equals, meaning = text.rpartition("=")
        if not equals or meaning.strip().lower() not in MEANINGS:
            raise SettingsError(f"--type takes VALUE={'|'.join(MEANINGS)}, not {text!r:.60}")
        meanings[value.strip()] = meaning.strip().lower()
    return meanings


def _recovery(
    rebuild: Annotated[
        bool, _recovery_flag("rebuild", "Discard the checkpoints, and start afresh.")
    ] = False,
    recompute: Annotated[
        bool, _recovery_flag("recompute", "Keep the events, under new settings.")
    ] = False,
    adopt_log: Annotated[
        bool, _recovery_flag("adopt-log", "Keep the state, and read another log.")
    ] = False,
    accept_gap: Annotated[
        bool, _recovery_flag("accept-gap", "Go on past events that are lost.")
    ] = False,
    takeover: Annotated[
        bool, _recovery_flag("takeover", "Replace a process that is publishing.")
    ] = False,
    accept_loss: Annotated[
        bool, _recovery_flag("accept-loss", "Publish without history that the stored lists have.")
    ] = False,
    from_state: Annotated[
        str | None,
        _recovery_flag("from-state", "Start from another folder's last checkpoint.", "DIR"),
    ] = None,
) -> Recovery:
    return Recovery(rebuild, recompute, adopt_log, accept_gap, takeover, accept_loss, from_state)


_GROUPS: dict[str, Callable[..., object]] = {
    "given": _given_settings,
    "settings": _settings,
    "reading": _file_options,
    "recovery": _recovery,
}
"""Each group is a function that takes the group's flags, and returns its value."""


def _flags_of(group: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """Return a group's parameters by name, without the keyword-only ones, which are no flags."""
    parameters = inspect.signature(group).parameters
    return {name: each for name, each in parameters.items() if each.kind != each.KEYWORD_ONLY}


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command` with each parameter that names a group replaced by the group's flags."""
    own = inspect.signature(command).parameters
    groups = {name: _flags_of(_GROUPS[name]) for name in _GROUPS if name in own}

    @functools.wraps(command)
    def run(**flags: object) -> None:
        set_flags = flags.get("others")
        for name, parameters in groups.items():
            group_flags = {flag: flags.pop(flag) for flag in parameters}
            if name == "reading":
                group_flags["set_flags"] = set_flags
            flags[name] = _GROUPS[name](**group_flags)
        command(**flags)

    parameters = [parameter for name, parameter in own.items() if name not in groups]
    parameters += [parameter for group in groups.values() for parameter in group.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def open_reader(settings: Settings) -> "Reader":
    """Return a reader of the Redis and the namespace that `settings` name."""
    from ..store import Reader  # the Redis client is slow to load

    return Reader.from_settings(settings)


def pairs_in(texts: list[str] | None, flag: str) -> dict[str, str]:
    """Return the values of a repeatable NAME=VALUE flag by name. A later one replaces an earlier.

    Args:
        texts: What was given each time that the flag was used.
        flag: The flag's name, for the message.

    Raises:
        SettingsError: A text has no `=`.
    """
    pairs = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise SettingsError(f"{flag} takes NAME=VALUE, and one has no `=`")
        pairs[name.strip()] = value
    return pairs
