"""The engine's state as records, rendered on demand."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from ...store.fingerprints import KIND_BITS
from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.impressions import ImpressionChanges
from ...store.graph.schema import ITEM, USER
from ...store.kernels.arrays import SCORED_CELL, Array, grown
from ...store.records.formats import CELL, PROFILE_HEADER_CELLS, Head, ReaderSettings
from ...store.records.shards import Shard
from ...store.records.table import Naming, RecordType
from ...store.settings import Settings
from ..adsorption import Adsorption
from ..centrality import Centrality
from ..experiments import ExperimentTotals
from ..exploration import Exploration
from ..learning.lifetime import ListLifetime
from ..learning.scoreboard import Scoreboard
from ..learning.state import RankerState
from ..topics import Topics
from ..trend import Trend
from .availability import Availability
from .blocked import BlockedItems
from .buffer import Buffer
from .discounts import discount_lists
from .facets import Facets
from .index_pages import IndexChanges, IndexPages
from .inventory import record_names
from .item_pages import ItemPages
from .json_lists import DIGITS, NO_FALLBACKS, Fallbacks, ListEncoder
from .lists import ListBuffers, rank_nodes
from .pruner import Pruner
from .rendering import NodeRendering, NumberedRendering
from .renderings import RENDERINGS
from .samples import Sampling, sample_nodes
from .seen import MAX_SEEN, list_seen
from .similar import rank_similar


class Models(NamedTuple):
    """What is computed from the graph."""

    adsorption: Adsorption
    trend: Trend
    topics: Topics
    centrality: Centrality
    ranker: RankerState | None
    """It is None if the formula ranks every list."""
    scoreboard: Scoreboard
    lifetime: ListLifetime
    experiments: ExperimentTotals


class Outdated(NamedTuple):
    """The records that a batch has changed, apart from those of its nodes' edges."""

    pages: set[int]
    """The numbers of the item pages."""
    faceted_items: set[int]
    """The items whose facets have changed."""
    facets: set[int]
    """The fingerprints of the facets whose postings have changed."""
    recounted_items: Array
    """The items whose wide co-views have changed."""
    index_pages: IndexChanges
    impressions: ImpressionChanges
    shown_to: Array
    """The nodes of the users who have had impressions, which reorder their public lists."""


class Renderer:
    """Renders what would be published now. As a `Source`, it lets an engine rank as readers do.

    It holds all that the functions of `RENDERINGS` read, and is what each of them is given.

    Args:
        graph: The engine's graph.
        models: What the engine computes from it.
        settings: The engine's settings.
        has_nodes: In a shard, a function that tells for an array of fingerprints which of those
            nodes' records the shard writes.
        shard: The engine's place among the shards.
    """

    SAVED = ("item_pages", "facets", "index", "_max_degree")
    SAVED_AS = (("item_pages", "shelf"),)

    graph: Graph
    models: Models
    settings: Settings
    facets: Facets
    item_pages: ItemPages
    availability: Availability
    blocked: BlockedItems
    index: IndexPages
    exploration: Exploration
    shard: Shard
    pruner: Pruner
    scenarios: bytes

    def __init__(
        self,
        graph: Graph,
        models: Models,
        settings: Settings,
        has_nodes: Callable[[Array], Array] | None = None,
        shard: Shard = Shard(),  # noqa: B008
    ) -> None:
        self.graph = graph
        self.models = models
        self.settings = settings
        self.has_nodes = has_nodes
        self.shard = shard
        self.facets = Facets(graph)
        self.item_pages = ItemPages()
        self.availability = Availability(graph, settings.catalogue_only)
        self.blocked = BlockedItems(graph)
        self.index = IndexPages(
            graph, models.trend, self.item_pages, self.facets, self.availability
        )
        self.exploration = Exploration(graph, settings, shard, self.index, self.availability)
        self.pruner = Pruner(graph, models.topics, settings)
        self.scenarios = msgspec.json.encode(settings.scenarios)
        """The `SCENARIOS` record."""
        self._reader_settings = msgspec.convert(settings, ReaderSettings, from_attributes=True)
        self._trend_shares = np.zeros(0, np.float32)
        self._max_degree = 0
        self._removals = time.time_ns()
        self._descriptions = self._removals

    def update(self, changes: Changes, recounted_items: Array) -> Outdated:
        """Follow the items that came, went and were described, and return what that outdates.

        Args:
            changes: What a batch has done to the graph.
            recounted_items: The items whose wide co-views it has changed.
        """
        kinds = self.graph.kinds()
        vanished_kinds = kinds[changes.vanished]
        if (vanished_kinds != USER).any():
            self.note_removals()
        self._descriptions += len(changes.described)
        self.pruner.update(changes)
        added = changes.appeared[kinds[changes.appeared] == ITEM]
        removed = changes.vanished[vanished_kinds == ITEM]
        pages = self.item_pages.update(added, removed)
        faceted_items, facets = self.facets.update(changes)
        self.availability.update(added, changes.described)
        self.blocked.update(changes.described)
        index = self.index.update(changes, pages, faceted_items)
        self.exploration.update(changes)
        impressions = self.graph.impression_log.take_changes()
        shown_to = self.graph.take_shown_users()
        return Outdated(pages, faceted_items, facets, recounted_items, index, impressions, shown_to)

    def resume(self) -> None:
        """Derive what a checkpoint does not hold. Call it once the graph has been restored."""
        described = np.fromiter(self.graph.catalogue, np.int32)
        self.availability.update(self.graph.present_nodes(), described)
        self.blocked.update(described)
        self.index.resume()

    @property
    def is_model_serving(self) -> bool:
        """Whether readers are to rank with the learned model."""
        return self.models.ranker is not None and self.models.scoreboard.is_model_serving

    def note_removals(self) -> None:
        """Make readers forget the items that they have cached."""
        self._removals = time.time_ns()

    def note_descriptions(self) -> None:
        """Make readers forget the facets that they have cached."""
        self._descriptions += 1

    def ours(self, nodes: Array) -> Array:
        """Return those of some nodes that are present, and whose lists this worker writes."""
        is_ours = self.graph.are_present(nodes)
        if self.has_nodes:
            is_ours &= self.has_nodes(self.graph.fingerprints(nodes))
        return np.compress(is_ours, nodes)

    def has(self, record_type: RecordType, name: int | str) -> bool:
        """Return whether the state has a record of some type and name."""
        rendering = RENDERINGS[record_type]
        if isinstance(rendering, NumberedRendering):
            return rendering.exists(self, int(name))
        nodes = self._known_nodes(record_type, [name])
        if not (nodes and self.graph.is_present(nodes[0])):
            return False
        return rendering.exists is None or rendering.exists(self, nodes[0])

    def fetch(self, wanted: Sequence[tuple[RecordType, int | str]]) -> Sequence[bytes | None]:
        """Return the value of each record, or None if there is none. Each type is rendered in bulk.

        Args:
            wanted: The type and the name of each record.
        """
        self.availability.advance()
        names_by_type = defaultdict(list)
        for record_type, name in wanted:
            names_by_type[record_type].append(name)
        values = {
            record_type: dict(self._render_named(record_type, names))
            for record_type, names in names_by_type.items()
        }
        return [values[record_type].get(name) or None for record_type, name in wanted]

    def render_nodes(self, record_type: RecordType, nodes: Array) -> Sequence[bytes]:
        """Return each present node's value of some type, which is empty if it has no record."""
        rendering = RENDERINGS[record_type]
        assert isinstance(rendering, NodeRendering)
        return rendering.render(self, nodes)

    def render_numbers(self, record_type: RecordType, numbers: Sequence[int]) -> Sequence[bytes]:
        """Return each number's value of some type, which is empty if it has no record."""
        rendering = RENDERINGS[record_type]
        assert isinstance(rendering, NumberedRendering)
        return rendering.render(self, numbers)

    def head(self, settled: bool, is_stored: bool = True) -> bytes:
        """Return a new head.

        Args:
            settled: Whether no work is pending. A shard cannot know that of the others, so its
                head is never settled.
            is_stored: Whether it is for readers of the written records, and not of `fetch`.
        """
        trend = self.models.trend
        top = trend.top
        versions = self.index.stored_versions if is_stored else self.index.current_versions
        index_versions, trend_page_versions = versions.encoded(self.index.page_count)
        head = Head(
            settings=self._reader_settings,
            trend=self.cells(top["id"], top["score"]),
            trend_weights=trend.trend_weights.weights.tolist(),
            now=self.graph.clock.now,
            items=self.item_pages.size,
            max_degree=self._max_degree,
            removals=self._removals,
            serial=time.time_ns(),
            settled=settled and not self.has_nodes,
            half_life=self.graph.half_life,
            descriptions=self._descriptions,
            has_wide_coviews=self.models.ranker is not None,
            has_ranker=self.is_model_serving,
            index_versions=index_versions,
            trend_page_versions=trend_page_versions,
            trend_half_life=trend.half_life,
            has_windows=self.availability.has_windows,
            shards=self.shard.count,
        )
        return msgspec.msgpack.encode(head)

    def trending(self, encoder: ListEncoder) -> bytes:
        """Return the public list of the trend, as JSON from the given encoder."""
        top = self.availability.available(Buffer.of_one(self.models.trend.top)).written
        (value,) = encoder.encode(Buffer.of_one(top[: self.settings.list_size]))
        return value

    def lists(self, nodes: Array, are_dormant: bool = False) -> ListBuffers:
        """Rank some present nodes, and return both their private records and their public lists."""
        graph = self.graph
        trend = self.models.trend
        size = self.settings.list_size
        if are_dormant:
            size = min(size, self.settings.dormant_list_size)
        users = nodes[graph.kinds(nodes) == USER]
        history_cells = int(graph.degrees(users).sum())
        private_cells = len(nodes) * (size + PROFILE_HEADER_CELLS) + history_cells
        self._trend_shares = grown(self._trend_shares, graph.capacity)
        lists = ListBuffers(
            size,
            trend.top,
            trend.trend_weights.weights,
            self._trend_shares,
            private=Buffer.of(len(nodes), private_cells, CELL),
            labels=Buffer.of(len(nodes), len(nodes) * size, SCORED_CELL),
            public=Buffer.of(len(nodes), len(nodes) * size, SCORED_CELL),
        )
        rank_nodes(graph.for_kernels, self.models.adsorption.space, nodes, lists)
        return lists

    def public_lists(self, kind: int, nodes: Array, ranked: Buffer) -> tuple[Buffer, Fallbacks]:
        """Return the public lists of some users or items, given those that `lists` has made."""
        if kind == USER:
            discount_lists(self.graph, nodes, ranked, self.settings.impression_half_life)
            return ranked, self._fallbacks(nodes)
        if not self.models.ranker:
            return ranked, NO_FALLBACKS
        lists = Buffer.of(len(nodes), len(ranked.cells), SCORED_CELL)
        coviews = self.models.ranker.wide_coviews.rows
        accumulator = self.models.adsorption.space.accumulator
        rank_similar(self.graph.for_kernels, coviews, accumulator, nodes, ranked, lists)
        return lists, NO_FALLBACKS

    def encode_public(
        self, encoder: ListEncoder, lists: Buffer, fallbacks: Fallbacks, digits: int = DIGITS
    ) -> Sequence[bytes]:
        """Return what `public_lists` has given as JSON, without the items that are withheld."""
        available = self.availability.available
        fallbacks = fallbacks._replace(seen=available(fallbacks.seen))
        return encoder.encode(available(lists), fallbacks, digits)

    def samples(self, nodes: Array) -> Sequence[bytes]:
        """Return each present node's sample, and keep the largest degree for the head."""
        size = self.settings.sample_size
        space = self.models.adsorption.space
        buffer = Buffer.of(len(nodes), len(nodes) * (size + 1), CELL)
        sampling = Sampling(space.walk, space.accumulator, self.pruner.current(), size)
        degree = sample_nodes(self.graph.for_kernels, sampling, nodes, buffer)
        self._max_degree = max(self._max_degree, degree)
        return buffer.joined()

    def cells(self, nodes: Array, scores: Array | float) -> bytes:
        """Return an encoded `CELL` for each node, with its own score or with one for them all."""
        cells = np.empty(len(nodes), CELL)
        cells["key"] = self.graph.fingerprints(nodes)
        cells["score"] = scores
        return cells.tobytes()

    def _fallbacks(self, users: Array) -> Fallbacks:
        graph = self.graph
        trend = self.models.trend
        seen = Buffer.of(len(users), len(users) * MAX_SEEN, SCORED_CELL)
        trending = trend.top[: 2 * self.settings.list_size]
        list_seen(graph.for_kernels, users, trending, self._trend_shares, seen)
        written_at = np.maximum(graph.last_watched(users), graph.clock.now)
        until = written_at + self.models.lifetime.seconds(trend.half_life)
        return Fallbacks(np.ceil(until).astype(np.int64), seen)

    def _render_named(
        self, record_type: RecordType, names: Sequence[int | str]
    ) -> Iterable[tuple[int | str, bytes]]:
        """Return pairs of a name and its value, without the names of nodes that are absent."""
        if not record_type.traits.kinds:
            return zip(names, self.render_numbers(record_type, list(map(int, names))), strict=True)
        nodes = np.array(self._known_nodes(record_type, names), np.int32)
        nodes = nodes[self.graph.are_present(nodes)]
        values = self.render_nodes(record_type, nodes)
        return zip(record_names(self.graph, record_type, nodes), values, strict=True)

    def _known_nodes(self, record_type: RecordType, names: Sequence[int | str]) -> list[int]:
        """Return the nodes that have any of some names, and are of a kind that owns the type."""
        kinds = record_type.traits.kinds
        if record_type.traits.naming is Naming.ID:
            nodes = (self.graph.names.find(kinds[0], str(name)) for name in names)
            return [node for node in nodes if node]
        known = self.graph.by_fingerprint()
        return [known[key] for key in map(int, names) if key in known and key & KIND_BITS in kinds]
