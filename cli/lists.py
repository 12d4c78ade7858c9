"""Commands that show lists."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from typer import Option

from ..store import Reason, Recommendations, RuleError, Settings
from ..store.ranking.ranker import Ranker
from .list_options import ListFlags
from .options import AsJson, open_reader
from .output import out, plain, print_json, print_list, say, table

if TYPE_CHECKING:
    from ..store import Reader

__all__: list[str] = []

_recommend_flags = ListFlags(Ranker.recommend)
_similar_flags = ListFlags(Ranker.similar)
_trending_flags = ListFlags(Ranker.trending)
_latest_flags = ListFlags(Ranker.latest)
_rerank_flags = ListFlags(Ranker.rerank)
_page_flags = ListFlags(Ranker.page)
_explain_flags = ListFlags(Ranker.explain)
_why_not_flags = ListFlags(Ranker.why_not)

_ROW_HELP = """A list's name, or JSON such as {"list": "similar", "item": "v9"}. Repeatable."""


@_recommend_flags.added_to
def recommend(settings: Settings, as_json: AsJson = False, **flags: Any) -> None:
    """Show a user's list, or with --item what to watch after that one."""
    with open_reader(settings) as reader:
        _show(reader, reader.recommend(**_recommend_flags.arguments(flags)), as_json)


@_similar_flags.added_to
def similar(settings: Settings, as_json: AsJson = False, **flags: Any) -> None:
    """Show the items related to an item."""
    with open_reader(settings) as reader:
        _show(reader, reader.similar(**_similar_flags.arguments(flags)), as_json)


@_trending_flags.added_to
def trending(settings: Settings, as_json: AsJson = False, **flags: Any) -> None:
    """Show what is watched most now."""
    with open_reader(settings) as reader:
        _show(reader, reader.trending(**_trending_flags.arguments(flags)), as_json)


@_latest_flags.added_to
def latest(settings: Settings, as_json: AsJson = False, **flags: Any) -> None:
    """Show the newest items."""
    with open_reader(settings) as reader:
        _show(reader, reader.latest(**_latest_flags.arguments(flags)), as_json, "latest")


@_rerank_flags.added_to
def rerank(settings: Settings, as_json: AsJson = False, **flags: Any) -> None:
    """Show some items in the order that suits a user."""
    with open_reader(settings) as reader:
        _show(reader, reader.rerank(**_rerank_flags.arguments(flags)), as_json)


@_page_flags.added_to
def page(
    settings: Settings,
    row: Annotated[list[str] | None, Option("--row", metavar="ROW", help=_ROW_HELP)] = None,
    as_json: AsJson = False,
    **flags: Any,
) -> None:
    """Show several lists for a user, with no item twice. The other flags apply to every row."""
    rows = [each for text in row or ("recommend", "trending", "latest") for each in _rows_in(text)]
    with open_reader(settings) as reader:
        results = reader.page(rows=rows, **_page_flags.arguments(flags))
        if as_json:
            print_json(results)
            return
        for given, result in zip(rows, results, strict=True):
            subject = result.topic_name or given.get("item") or ""
            out.print(plain(f"{given['list']} {subject}".strip()), style="bold")
            _show(reader, result, as_json, "latest" if given["list"] == "latest" else None)
            out.print()


@_explain_flags.added_to
def explain(settings: Settings, as_json: AsJson = False, **flags: Any) -> None:
    """Show which of a user's items and tags, which signals and which rules lead to an item."""
    with open_reader(settings) as reader:
        found = reader.explain(**_explain_flags.arguments(flags))
        titles = reader.titles(reason.name for reason in found if reason.kind == "item")
    if as_json:
        print_json(found)
        return
    has_signals = any(reason.signal for reason in found)
    rows = table("share", "through", "", *(["signal"] if has_signals else []))
    for reason in found:
        name = titles.get(reason.name, reason.name) if reason.kind == "item" else reason.name
        name = "" if reason.kind in ("trend", "other") else name
        signal = [reason.signal] if has_signals else []
        rows.add_row(_share(reason, found), reason.kind, plain(name), *signal)
    out.print(rows if found else "the item has no score for this user")


@_why_not_flags.added_to
def why_not(settings: Settings, as_json: AsJson = False, **flags: Any) -> None:
    """Say where an item stands in a user's list, and what keeps it out."""
    with open_reader(settings) as reader:
        placement = reader.why_not(**_why_not_flags.arguments(flags))
    if as_json:
        print_json(placement)
    else:
        out.print("\n".join(map(plain, placement.reasons)), soft_wrap=True)


def _share(reason: Reason, reasons: Sequence[Reason]) -> str:
    """Return a part as a share of all that speaks for the item, of which a rule may take most."""
    if not reason.score:
        return ""
    share = reason.score / (sum(max(other.score, 0) for other in reasons) or -reason.score)
    return "<1%" if 0 < share < 0.01 else f"{share:.0%}"


def _rows_in(text: str) -> list[Any]:
    """Return the rows in a value of `--row`, which may be a whole JSON array of them."""
    if not text.lstrip().startswith(("{", "[")):
        return [{"list": text}]
    try:
        rows = msgspec.json.decode(text.encode(errors="replace"))
    except (msgspec.DecodeError, RecursionError) as error:
        raise RuleError(f"--row {text!r:.60} is no JSON: {error}", field="rows") from None
    return rows if isinstance(rows, list) else [rows]


def _show(
    reader: "Reader", result: Recommendations, as_json: bool, ordered_by: str | None = None
) -> None:
    for warning in result.warnings:
        say(f"warning: {warning}")
    if as_json:
        print_json(result)
    else:
        print_list(result, reader.titles(result.items), ordered_by)
