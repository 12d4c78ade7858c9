"""The arguments and flags of the commands that show a list, derived from the list's options."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

import typer

from ..store.ranking.request import MAPPINGS, Option, Shape
from ..store.ranking.signatures import OfferedOption, options_of
from ..store.ranking.text_options import PAIR_FORMS, mapping_in

__all__: list[str] = []

_Command = TypeVar("_Command", bound=Callable[..., None])


class ListFlags:
    """The command line of one kind of list.

    Args:
        method: The method of `Ranker` that makes the list, whose options the command takes.
    """

    def __init__(self, method: Callable[..., object]) -> None:
        options = options_of(method)
        if any(each.is_required and each.option.shape is Shape.TEXT for each in options[1:]):
            # An argument cannot be left out before one that must be given.
            options[0] = options[0]._replace(is_required=True)
        self._options = {_name_of(offered): offered for offered in options}

    def added_to(self, command: _Command) -> _Command:
        """Replace a command's `**flags` by a parameter for each option, ahead of its own flags."""
        settings, *own_flags, _ = inspect.signature(command).parameters.values()
        derived = [_parameter(name, offered) for name, offered in self._options.items()]
        signature = inspect.Signature([settings, *derived, *own_flags])
        command.__signature__ = signature  # type: ignore[attr-defined]
        return command

    def arguments(self, flags: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values that the command was given as the method's arguments, by name."""
        arguments = {}
        for name, value in flags.items():
            offered = self._options[name]
            if offered.option.shape in MAPPINGS:
                value = mapping_in(value or (), offered.option.shape, _long_flag(name))
            arguments[offered.name] = value
        return arguments


def _time_flag(name: str, option: Option) -> Any:
    """Return the flag of an option that is a time, which refuses what the option's check does."""

    def checked(seconds: float | None) -> float | None:
        try:
            option.check(seconds, name)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None
        return seconds

    flag = _long_flag(name)
    return typer.Option(flag, metavar=option.placeholder, help=option.help, callback=checked)


def _name_of(offered: OfferedOption) -> str:
    return offered.option.flag or offered.option.parameter or offered.name


def _long_flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _parameter(name: str, offered: OfferedOption) -> inspect.Parameter:
    """Return an option as Typer reads it. One without a default in Python is an argument."""
    annotation: Any
    default: object
    if offered.is_required and offered.option.shape is Shape.TEXTS:
        annotation = Annotated[list[str] | None, typer.Argument(metavar=f"{name.upper()}...")]
        default = None
    elif offered.is_required:
        annotation = Annotated[str, typer.Argument(metavar=name.upper())]
        default = inspect.Parameter.empty
    elif offered.default is inspect.Parameter.empty:
        argument = typer.Argument(metavar=f"[{name.upper()}]", show_default=False)
        annotation = Annotated[str | None, argument]
        default = None
    else:
        annotation = _flag_annotation(name, offered)
        default = None if offered.option.shape is Shape.TEXTS else offered.default
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def _flag_annotation(name: str, offered: OfferedOption) -> Any:
    option = offered.option
    flags = [f"-{name}", _long_flag(name)] if len(name) == 1 else [_long_flag(name)]
    repeatable = f"{option.help} Repeatable."
    match option.shape:
        case Shape.TEXT:
            flag = typer.Option(*flags, metavar=option.placeholder, help=option.help)
            return Annotated[str | None, flag]
        case Shape.INTEGER:
            return Annotated[int | None, typer.Option(*flags, min=0, help=option.help)]
        case Shape.SHARE:
            return Annotated[float | None, typer.Option(*flags, min=0, max=1, help=option.help)]
        case Shape.TIME:
            return Annotated[float | None, _time_flag(name, option)]
        case Shape.SWITCH if offered.default is None:
            both = f"{_long_flag(name)}/{_long_flag(f'no_{name}')}"
            return Annotated[bool | None, typer.Option(both, help=option.help, show_default=False)]
        case Shape.SWITCH:
            return Annotated[bool, typer.Option(*flags, help=option.help)]
        case Shape.TEXTS | Shape.CONDITIONS:
            flag = typer.Option(*flags, metavar=option.placeholder, help=repeatable)
            return Annotated[list[str] | None, flag]
        case Shape.PAIRS | Shape.FACTORS | Shape.COUNTS | Shape.PINS:
            flag = typer.Option(*flags, metavar=PAIR_FORMS[option.shape], help=repeatable)
            return Annotated[list[str] | None, flag]
