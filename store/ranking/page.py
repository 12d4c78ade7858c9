"""Several lists with no item twice, in at most three round trips.

1. The head, with the user's profile, the rows' own items and the scenarios. `Fetcher` does this.
2. All that the rows may need of the index, the model, the new items and the user's latest views.
3. The ids of the items that the rows are about to show, and of a few spare ones.

A cache that has its records leaves a step out. A Pixie walk fetches its uncached hops itself.
Rows from the viewer's topics add the two round trips of `topic_rows`.
"""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from ..filters.conditions import TOPIC
from ..topic_ids import id_number
from . import topics
from .arrange import Arrangement, NameLookUp, arrange, eligible_pins
from .candidates import gather_candidates, label_sources
from .context import Context
from .deeper import SOURCES, neighbours_load, source_weights
from .evidence import latest_short_views, latest_views
from .explore.offers import ExploreDraw, loads_of
from .explore.taste import taste_items
from .lists import Recommendations, ScoredList, score_list
from .loads import Load, fetch_together
from .request import ListKind
from .rules import index_columns
from .score import uses_model
from .topic_rows import TopicChooser

__all__: list[str] = []

SPARE_ITEMS = 10
"""The ids of this many more items of each row are fetched, in case some have been removed."""


def make_page(contexts: Sequence[Context]) -> list[Recommendations]:
    """Return a list for each of some requests, without the items of the earlier lists.

    An item that a row pins is kept for that row.
    """
    if not contexts:
        return []
    snapshot = contexts[0].snapshot
    fetch_together(contexts[0].source, _loads(contexts))
    topic_rows = [context for context in contexts if context.request.is_topic_row]
    chooser = TopicChooser(topic_rows) if topic_rows else None
    rows = _scored_with_topics(contexts, chooser) if chooser else list(map(score_list, contexts))
    draws = [
        ExploreDraw(row.context, row.rules) if row.context.rules.explore else None for row in rows
    ]

    # All items are taken to be served at first, which shows whose ids are needed.
    drafts = _arranged(rows, draws, _all_served, SPARE_ITEMS)
    needed = list({item for draft in drafts for item in draft.keys})
    names = dict(zip(needed, snapshot.names(needed), strict=True))

    def names_of(items: Sequence[int]) -> list[str | None]:
        if others := [item for item in items if item not in names]:
            names.update(zip(others, snapshot.names(others), strict=True))
        return [names[item] for item in items]

    results = list(map(ScoredList.result, rows, _arranged(rows, draws, names_of, spare=0)))
    for number, row in enumerate(rows):
        request = row.context.request
        if chooser and request.is_topic_row and request.topic:
            name = chooser.name_of(request.topic)
            results[number] = replace(results[number], topic=request.topic, topic_name=name)
    return results


def _all_served(items: Sequence[int]) -> list[str]:
    return [""] * len(items)


def _scored_with_topics(contexts: Sequence[Context], chooser: TopicChooser) -> list[ScoredList]:
    """Score some rows in order, and give each topic row a topic that the earlier ones leave."""
    rows = []
    shown: set[int] = set()
    for context in contexts:
        is_topic_row = context.request.is_topic_row
        row = score_list(chooser.with_topic(context, shown) if is_topic_row else context)
        shown.update(arrange(row.context, row.rules, row.scored, _all_served, shown).keys)
        rows.append(row)
    return rows


def _arranged(
    rows: list[ScoredList], draws: list[ExploreDraw | None], names_of: NameLookUp, spare: int
) -> list[Arrangement]:
    pinning_rows: dict[int, int] = {}
    for number, row in enumerate(rows):
        for item in eligible_pins(row.context, row.rules).values():
            pinning_rows.setdefault(item, number)
    shown: set[int] = set()
    arrangements = []
    for number, row in enumerate(rows):
        taken = shown.union(item for item, owner in pinning_rows.items() if owner != number)
        arrangement = arrange(
            row.context, row.rules, row.scored, names_of, taken, spare, draws[number]
        )
        shown.update(arrangement.keys[: row.context.request.k])
        arrangements.append(arrangement)
    return arrangements


def _loads(contexts: Sequence[Context]) -> Iterator[Load]:
    """Yield what the stages of some rows may fetch, apart from ids."""
    snapshot = contexts[0].snapshot
    head = snapshot.head
    columns = set[str]().union(*map(index_columns, contexts))
    page_size = sum(context.request.k + SPARE_ITEMS for context in contexts)
    if head.index_versions is not None and (columns or _may_reach_tail(contexts, page_size)):
        yield snapshot.index_pages.load(head, columns)
        yield snapshot.view_counts.load(head)
    for context in contexts:
        yield snapshot.related.load(label_sources(context))
        if head.has_ranker and uses_model(context):
            yield snapshot.models.load([0])
            yield snapshot.coviews.load(latest_views(context) + latest_short_views(context))
        elif context.request.kind.is_personal:
            yield neighbours_load(context, latest_views(context)[:SOURCES])
        elif context.request.kind is ListKind.SIMILAR:
            sources = source_weights(context, gather_candidates(context).graph)
            yield neighbours_load(context, list(sources))
        if context.rules.explore:
            yield from loads_of(context, taste_items(context))
        for named in context.rules.all_filters():
            if TOPIC in named.columns:
                yield snapshot.topics.load(topics.ids_named_in(named.condition))
        if context.request.topic is not None:
            yield snapshot.topics.load([id_number(context.request.topic)])


def _may_reach_tail(contexts: Sequence[Context], page_size: int) -> bool:
    """Return whether any row may need more than its candidates and the trend."""
    return any(
        context.request.kind is ListKind.RERANK
        or context.rules.boosts
        or len(context.snapshot.trend.keys() - context.ineligible - {*context.request.exclude})
        < page_size
        for context in contexts
    )
