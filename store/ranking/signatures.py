"""Puts the options of `Request` into the signature of each list's method, and reads them back."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, get_args, get_type_hints

from .request import MAPPINGS, OPTIONS, ListKeywords, Option, Request, Shape

__all__: list[str] = []

_Method = TypeVar("_Method", bound=Callable[..., Any])


def with_keywords_spelled_out(method: _Method) -> _Method:
    """Replace `**keywords` in a method's signature by one parameter for each of those options.

    `help`, the HTTP routes and the commands read the signature. Calls are not affected. In the
    docstring, the line of `**keywords` gives way to those of the options that every list takes.
    """
    if method.__doc__:
        method.__doc__ = re.sub(r"(?m)^( *)\*\*keywords: .*$", _list_keywords_doc, method.__doc__)
    signature = inspect.signature(method)
    *parameters, variadic = signature.parameters.values()
    (accepted,) = get_args(variadic.annotation)
    annotations = get_type_hints(accepted)
    for name in filter(annotations.__contains__, OPTIONS):
        is_optional = OPTIONS[name].shape in (*MAPPINGS, Shape.CONDITIONS)
        default = None if is_optional else getattr(Request(), name)
        kind = inspect.Parameter.KEYWORD_ONLY
        parameters.append(
            inspect.Parameter(name, kind, default=default, annotation=annotations[name])
        )
    method.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return method


def _list_keywords_doc(line: re.Match[str]) -> str:
    _, _, attributes = inspect.cleandoc(ListKeywords.__doc__ or "").partition("Attributes:\n")
    return textwrap.indent(textwrap.dedent(attributes), line[1])


class OfferedOption(NamedTuple):
    """An option as one list takes it."""

    name: str
    option: Option
    default: Any
    """Its default in Python, or `inspect.Parameter.empty` if it has none."""
    is_required: bool
    """Whether a list cannot be made without it. A parameter that takes None is not required."""


def options_of(method: Callable[..., object]) -> list[OfferedOption]:
    """Return the options that a list method of `Ranker` takes, in the order of its parameters."""
    offered = []
    for name, parameter in inspect.signature(method).parameters.items():
        if name in OPTIONS:
            takes_none = type(None) in get_args(parameter.annotation)
            is_required = parameter.default is parameter.empty and not takes_none
            offered.append(OfferedOption(name, OPTIONS[name], parameter.default, is_required))
    return offered
