"""Turns the rows of a page into requests."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from itertools import islice
from typing import Any

from ..errors import RuleError
from .request import OPTIONS, ListKind, Request, make_request
from .signatures import options_of

__all__: list[str] = []

MAX_ROWS = 50
"""A page has at most this many rows."""
TOPIC_ROW = "topic"
"""A row of this kind is `recommend` within one of the viewer's topics, and takes its options."""
ROW_KINDS = {kind.value: kind for kind in ListKind} | {TOPIC_ROW: ListKind.RECOMMEND}
"""The kind of list that each value of a row's `list` makes."""

Row = Mapping[str, Any]
"""The name of a list under `list`, and any arguments of its method but `user`."""


@cache
def row_options(method: Callable[..., object]) -> dict[str, bool]:
    """Return the options that a row of some list takes, and whether it must have each."""
    return {each.name: each.is_required for each in options_of(method) if each.name != "user"}


def row_requests(
    rows: Iterable[Row], shared: Mapping[str, Any], methods: type[object]
) -> list[Request]:
    """Return the request of each row.

    Args:
        rows: The rows as the caller gave them.
        shared: The page's checked arguments. A row's lists and mappings add to the page's, so that
            the filters of both apply, and its other values replace the page's.
        methods: The class that has a method for each kind of list.

    Raises:
        RuleError: A row is wrong. The message says which.
    """
    if isinstance(rows, Mapping | str):
        raise TypeError("`rows` is a list of rows, not one row")
    listed = list(islice(rows, MAX_ROWS + 1))
    if len(listed) > MAX_ROWS:
        raise RuleError(f"a page has at most {MAX_ROWS} rows", field="rows")
    requests = []
    for number, row in enumerate(listed):
        try:
            requests.append(_request(row, shared, methods))
        except (TypeError, ValueError) as error:
            position = getattr(error, "position", None)
            raise RuleError(f"row {number}: {error}", field="rows", position=position) from None
    return requests


def _request(row: Row, shared: Mapping[str, Any], methods: type[object]) -> Request:
    name_of_list = row.get("list") if isinstance(row, Mapping) else None
    if not isinstance(name_of_list, str) or name_of_list not in ROW_KINDS:
        raise ValueError(f"its `list` must be one of {', '.join(ROW_KINDS)}")
    kind = ROW_KINDS[name_of_list]
    options = row_options(getattr(methods, kind.value))
    for name in row.keys() - options.keys() - {"list"}:
        raise TypeError(f"`{name_of_list}` takes no {name!r:.60}")
    for name, is_required in options.items():
        if is_required and row.get(name) is None:
            raise TypeError(f"`{name_of_list}` needs `{name}`")
    fields = {**shared, "is_topic_row": name_of_list == TOPIC_ROW}
    for name in options.keys() & row.keys():
        if row[name] is not None:
            fields[name] = _joined(shared.get(name), OPTIONS[name].check(row[name], name))
    return make_request(kind, fields)


def _joined(of_page: Any, of_row: Any) -> Any:
    if isinstance(of_page, list | tuple):
        return of_page + of_row
    return of_page | of_row if isinstance(of_page, dict) else of_row
