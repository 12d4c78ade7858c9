"""How each type of record is rendered, whether one exists, and when it is written again.

To publish a new type, give it a row in `store/records/table.py` and one in `RENDERINGS`. It is then
fetched by an `Engine`, published, republished, audited, swept, deleted with its node, and written
by the right shard. `queues/general.py` has schedules that fit most types, as in:

    RecordType.VIEWERS: NodeRendering(_viewers, when_nodes_change(_items_with_new_viewers)),
    RecordType.WEIGHTS: single(_weights, when_version_changes(_weights_version)),
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from ...store.graph.schema import ITEM, TAG, UNWALKED, USER
from ...store.kernels.arrays import Array
from ...store.records.formats import (
    CELL,
    TOPIC_PAGES,
    HeterRankParameters,
    Metadata,
    RanksRecord,
    TagBackground,
    TopicRecord,
)
from ...store.records.table import PUBLISHED_TYPES, RecordType
from ..centrality.power_iteration import BACKGROUND, HITS, PAGERANK
from ..exploration.queue import when_new_items_change
from .buffer import Buffer
from .entries import is_listed, render_entries, render_user_data
from .json_lists import ListEncoder
from .learned import render_ranker, render_wide_coviews
from .neighbourhoods import TAGGINGS_PER_NEIGHBOUR, list_neighbours
from .queues.catalogue import FacetQueue, ItemPageQueue, MetadataQueue
from .queues.general import when_nodes_change, when_numbers_change, when_version_changes
from .queues.impressions import ImpressionQueue
from .queues.index import IndexQueue
from .queues.lists import ListQueue
from .queues.neighbourhoods import NeighbourhoodQueue
from .queues.topics import TopicQueue
from .queues.user_data import UserDataQueue
from .queues.wide_coviews import WideCoviewQueue
from .rendering import NodeRendering, NumberedRendering, Rendering, per_shard, single

if TYPE_CHECKING:
    from .renderer import Renderer

_encode = msgspec.msgpack.Encoder().encode


def _private_lists(renderer: Renderer, nodes: Array) -> list[bytes]:
    return renderer.lists(nodes).private.values()


def _public_lists(kind: int, renderer: Renderer, nodes: Array) -> Sequence[bytes]:
    lists = renderer.public_lists(kind, nodes, renderer.lists(nodes).public)
    return renderer.encode_public(ListEncoder(renderer.graph.names), *lists)


def _trending(renderer: Renderer) -> bytes:
    return renderer.trending(ListEncoder(renderer.graph.names))


def _metadata(renderer: Renderer, nodes: Array) -> list[bytes]:
    catalogue = renderer.graph.catalogue
    names = renderer.graph.names.of(nodes)
    return [
        _encode(Metadata(name, catalogue[node].title if node in catalogue else ""))
        for node, name in zip(nodes.tolist(), names, strict=True)
    ]


def _item_pages(renderer: Renderer, numbers: Sequence[int]) -> list[bytes]:
    return [renderer.cells(renderer.item_pages.page(number), 0) for number in numbers]


def _topics(renderer: Renderer, topic_ids: Sequence[int]) -> list[bytes]:
    values = []
    for topic_id in topic_ids:
        if description := renderer.models.topics.describe(topic_id):
            name, members, is_renamed, is_hidden = description
            record = TopicRecord(name, renderer.cells(members, 0), is_renamed, is_hidden)
            values.append(_encode(record))
        else:
            values.append(b"")
    return values


def _topic_pages(renderer: Renderer, numbers: Sequence[int]) -> list[bytes]:
    pages: dict[int, list[int]] = {number: [] for number in numbers}
    for topic_id in renderer.models.topics.ids():
        pages.get(topic_id % TOPIC_PAGES, []).append(topic_id)
    return [_encode(pages[number]) for number in numbers]


def _memberships(renderer: Renderer, items: Array) -> list[bytes]:
    topics_of = renderer.models.topics.topics_of
    return [_encode(ids) if ids else b"" for ids in map(topics_of, items.tolist())]


def _neighbourhoods(renderer: Renderer, nodes: Array) -> list[bytes]:
    graph = renderer.graph
    size = renderer.settings.sample_size
    degrees = graph.degrees(nodes)
    most_edges = np.minimum(degrees, size).sum()
    most_taggings = np.minimum(degrees[:, UNWALKED], TAGGINGS_PER_NEIGHBOUR * size).sum()
    buffer = Buffer.of(len(nodes), len(nodes) + int(most_edges + 2 * most_taggings), CELL)
    accumulator = renderer.models.adsorption.space.accumulator
    list_neighbours(graph.for_kernels, accumulator, nodes, size, buffer)
    names = graph.names.of(nodes)
    return [cells + name.encode() for cells, name in zip(buffer.values(), names, strict=True)]


def _ranks(renderer: Renderer) -> bytes:
    centrality = renderer.models.centrality
    restart = renderer.settings.pagerank_restart
    return _encode(RanksRecord(centrality.ranks(PAGERANK), centrality.ranks(HITS), restart))


def _tag_background(renderer: Renderer) -> bytes:
    settings = renderer.settings
    tags = renderer.models.centrality.best(BACKGROUND, TAG)
    users, items, _ = renderer.graph.present_counts.tolist()
    visits = renderer.cells(tags["id"], tags["score"])
    parameters = HeterRankParameters.of(settings)
    return _encode(TagBackground(parameters, settings.tag_habits, users, items, visits))


def _ranker_version(renderer: Renderer) -> int | None:
    ranker = renderer.models.ranker
    return ranker.version if ranker and renderer.is_model_serving else None


def _has_index_page(renderer: Renderer, page: int) -> bool:
    return page < renderer.index.page_count


_WITH_CENTRALITY = when_version_changes(lambda renderer: renderer.models.centrality.version)

RENDERINGS: Mapping[RecordType, Rendering] = {
    RecordType.METADATA: NodeRendering(
        _metadata, MetadataQueue, invalidate_caches=lambda renderer: renderer.note_removals()
    ),
    RecordType.ITEM_PAGE: NumberedRendering(
        _item_pages,
        ItemPageQueue,
        exists=lambda renderer, number: number < renderer.item_pages.page_count,
    ),
    RecordType.SAMPLE: NodeRendering(lambda renderer, nodes: renderer.samples(nodes), ListQueue),
    RecordType.RELATED: NodeRendering(_private_lists, ListQueue),
    RecordType.PROFILE: NodeRendering(_private_lists, ListQueue),
    RecordType.ITEM_LIST: NodeRendering(partial(_public_lists, ITEM), ListQueue),
    RecordType.USER_LIST: NodeRendering(partial(_public_lists, USER), ListQueue),
    RecordType.WIDE_COVIEWS: NodeRendering(
        render_wide_coviews,
        WideCoviewQueue,
        exists=lambda renderer, item: bool(
            renderer.models.ranker and renderer.graph.viewer_counts([item])[0]
        ),
    ),
    RecordType.TOPIC: NumberedRendering(
        _topics, TopicQueue, exists=lambda renderer, topic_id: renderer.models.topics.has(topic_id)
    ),
    RecordType.TOPIC_PAGE: NumberedRendering(
        _topic_pages, TopicQueue, exists=lambda renderer, number: number < TOPIC_PAGES
    ),
    RecordType.MEMBERSHIP: NodeRendering(
        _memberships,
        TopicQueue,
        exists=lambda renderer, item: bool(renderer.models.topics.topics_of(item)),
    ),
    RecordType.NEIGHBOURS: NodeRendering(_neighbourhoods, NeighbourhoodQueue),
    RecordType.FACETS: NodeRendering(
        lambda renderer, items: list(map(renderer.facets.of_item, items.tolist())),
        FacetQueue,
        exists=lambda renderer, item: bool(renderer.facets.of_item(item)),
        invalidate_caches=lambda renderer: renderer.note_descriptions(),
    ),
    RecordType.POSTINGS: NumberedRendering(
        lambda renderer, facets: list(map(renderer.facets.postings, facets)),
        when_numbers_change(
            existing=lambda renderer: renderer.facets.all_facets(),
            outdated=lambda renderer, batch: batch.outdated.facets,
        ),
        exists=lambda renderer, facet: renderer.facets.has(facet),
    ),
    RecordType.ENTRY: NodeRendering(
        render_entries,
        when_nodes_change(lambda renderer, batch: batch.changes.described, is_urgent=True),
        exists=is_listed,
    ),
    RecordType.USER_DATA: NodeRendering(render_user_data, UserDataQueue),
    RecordType.INDEX_COLUMN: NumberedRendering(
        lambda renderer, names: list(map(renderer.index.column, names)),
        IndexQueue,
        exists=lambda renderer, name: bool(renderer.index.column(name)),
    ),
    RecordType.INDEX_PAGE: NumberedRendering(
        lambda renderer, pages: list(map(renderer.index.page, pages)), IndexQueue, _has_index_page
    ),
    RecordType.TREND_PAGE: NumberedRendering(
        lambda renderer, pages: list(map(renderer.index.trend_page, pages)),
        IndexQueue,
        _has_index_page,
    ),
    RecordType.SCENARIOS: single(
        lambda renderer: renderer.scenarios, when_version_changes(lambda renderer: None)
    ),
    RecordType.BLOCKED: single(
        lambda renderer: renderer.blocked.record(),
        when_version_changes(lambda renderer: renderer.blocked.version),
    ),
    RecordType.IMPRESSIONS: NumberedRendering(
        lambda renderer, users: renderer.graph.impression_log.values_of(users),
        ImpressionQueue,
        exists=lambda renderer, user: any(renderer.graph.impression_log.values_of([user])),
    ),
    RecordType.NEW_ITEMS: single(
        lambda renderer: renderer.exploration.items_record(),
        when_new_items_change(lambda renderer: renderer.exploration.items_version),
    ),
    RecordType.NEW_ITEM_COUNTS: per_shard(
        lambda renderer: renderer.exploration.counts_record(),
        when_new_items_change(lambda renderer: renderer.exploration.counts_version),
    ),
    RecordType.EXPERIMENTS: per_shard(
        lambda renderer: renderer.models.experiments.record(),
        when_version_changes(lambda renderer: renderer.models.experiments.version),
    ),
    RecordType.RANKS: single(_ranks, _WITH_CENTRALITY),
    RecordType.BACKGROUND: single(_tag_background, _WITH_CENTRALITY),
    RecordType.RANKER: NumberedRendering(
        lambda renderer, numbers: [render_ranker(renderer)] * len(numbers),
        when_version_changes(_ranker_version),
        exists=lambda renderer, number: number == 0 and renderer.is_model_serving,
    ),
    RecordType.TRENDING: single(_trending, None),
    RecordType.HEAD: single(lambda renderer: renderer.head(settled=True, is_stored=False), None),
}
"""A drain writes the types in this order. Those that have one schedule are written together."""


def check_renderings(renderings: Mapping[RecordType, Rendering]) -> None:
    """Raise `TypeError` unless each published type has a rendering of the form that it needs."""
    for record_type in PUBLISHED_TYPES:
        form = NodeRendering if record_type.traits.kinds else NumberedRendering
        if not isinstance(renderings.get(record_type), form):
            raise TypeError(f"{record_type} needs a {form.__name__} in RENDERINGS")


check_renderings(RENDERINGS)
