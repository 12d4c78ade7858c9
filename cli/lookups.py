"""Commands that read Redis."""

import time
from typing import Annotated

import msgspec
from typer import Argument, Option

from ..store import Reader, Recommendations, Settings
from .options import AsJson
from .output import out, print_json, print_list

__all__: list[str] = []

Count = Annotated[int, Option("-k", "--k", min=0, help="How many.")]
Excluded = Annotated[list[str] | None, Option(metavar="ITEM", help="Leave out. Repeatable.")]


def recommend(
    settings: Settings,
    user: Annotated[str, Argument(metavar="USER")],
    k: Count = 10,
    recent: Annotated[
        list[str] | None, Option(metavar="ITEM", help="A new view. Repeatable, newest first.")
    ] = None,
    exclude: Excluded = None,
    seed: Annotated[int, Option(min=0, help="Decides a Pixie walk.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Show a user's list."""
    with Reader(settings.redis, settings.namespace) as reader:
        _show(reader, reader.recommend(user, k, recent or (), exclude or (), seed), as_json)


def similar(
    settings: Settings,
    item: Annotated[str, Argument(metavar="ITEM")],
    k: Count = 10,
    exclude: Excluded = None,
    as_json: AsJson = False,
) -> None:
    """Show the items related to an item."""
    with Reader(settings.redis, settings.namespace) as reader:
        _show(reader, reader.similar(item, k, exclude or ()), as_json)


def status(settings: Settings, as_json: AsJson = False) -> None:
    """Show what the worker has applied, and how much work it has left."""
    with Reader(settings.redis, settings.namespace) as reader:
        current = reader.status()
    if as_json:
        print_json(current)
        return
    fields = msgspec.structs.asdict(current)
    written = fields.pop("ts")
    for name, value in fields.items():
        out.print(f"{name:<10}{value:>12,}")
    out.print(
        f"written {max(0, time.time() - written):,.1f} s ago" if written else "nothing is stored"
    )


def _show(reader: Reader, result: Recommendations, as_json: bool) -> None:
    if as_json:
        print_json(result)
    else:
        print_list(result, reader.titles(result.items))
