"""Every setting, with its default and its range, and the presets."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import msgspec
from msgspec import Meta

from .errors import SettingsError

__all__ = ["Settings", "load_settings"]

SETTINGS_FILE = Path("ripplerec.toml")
VARIABLE_PREFIX = "RIPPLEREC_"

Text = Annotated[str, Meta(min_length=1)]
Share = Annotated[float, Meta(ge=0, le=1)]
Amount = Annotated[float, Meta(ge=0, le=1e12)]
Threshold = Annotated[float, Meta(ge=1e-6, le=1)]
Count = Annotated[int, Meta(ge=1, le=10_000_000)]
Restart = Annotated[float, Meta(ge=0.05, le=1)]
Width = Annotated[int, Meta(ge=1, le=4096)]


class Settings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """All settings. Build them with `Settings.of` or `load_settings`, which validate."""

    kafka: Text = "localhost:9092"
    """Brokers, as HOST:PORT separated by commas."""
    topic: Text = "ripplerec.events"
    """Topics, separated by commas. A worker reads them all, and a producer writes the first."""
    group: str = ""
    """The consumer group. By default it is named after the namespace, topics and model."""
    redis: Text = "redis://localhost:6379"
    """The URL of Redis, Valkey or one node of a cluster."""
    namespace: Text = "ripplerec"
    """The prefix of every Redis key."""
    state: Text = ".ripplerec"
    """The folder for checkpoints."""
    checkpoint_interval: Amount = 60.0
    """Seconds between checkpoints, while there is something new to save."""
    preset: Text = "default"
    """The set of defaults that the other settings override."""
    batch_size: Count = 2000
    """The most events applied between two writes to Redis."""

    min_fraction: Share = 0.33
    """A watch of a smaller share of the item only marks it as seen."""
    half_life: Amount | None = None
    """Seconds in which a watch or a co-view loses half its weight. 0: no decay. Unset: 5 times the
    trend's."""
    retention: Amount = 0.0
    """Seconds of the stream's time after which views and taggings expire. 0: never."""
    recency: Annotated[float, Meta(gt=0, le=1)] = 0.75
    """In a user's walk, each watch weighs this much of the next newer one."""
    coview_window: Annotated[int, Meta(ge=0, le=20)] = 5
    """How many of the user's previous items a watch is a co-view of."""
    coview_falloff: Share = 0.65
    """A co-view weighs this much less for each watch in between."""
    coview_backward: Share = 0.4
    """The weight of a co-view from the later item to the earlier one."""
    coview_apart: Share = 0.25
    """The weight of a co-view whose watches are more than half an hour apart."""
    coview_width: Annotated[int, Meta(ge=2, le=4096)] = 128
    """The most co-views kept per item. A full row drops its lighter half."""

    injection: Annotated[float, Meta(gt=0, le=1)] = 0.1
    """The probability that a walk at an item stops and takes that item's label."""
    item_continuation: Share = 0.85
    """The probability that a walk at an item goes on. What is left is abandonment."""
    user_continuation: Share = 0.95
    """The probability that a walk at a user goes on."""
    tag_continuation: Share = 0.8
    """The probability that a walk at a tag goes on."""
    watch_share: Amount = 1.0
    """The share of watches in the walk from a user."""
    viewer_share: Amount = 0.1
    """The share of viewers in the walk from an item."""
    viewer_window: Annotated[int, Meta(ge=0, le=10**9)] = 16
    """How many of an item's latest viewers a walk may step to. 0: all."""
    coview_share: Amount = 1.0
    """The share of co-views in the walk from an item."""
    tag_share: Amount = 0.2
    """The share of tags in the walk from a user or an item."""
    link_share: Amount = 0.3
    """The share of `link` edges in the walk from any node."""
    coview_prior: Amount = 2.0
    """Weight added to each co-view row and abandoned, so that thin rows yield to the trend."""
    popularity_damping: Annotated[float, Meta(ge=0, le=4)] = 0.0
    """Injection is scaled by the item's number of viewers to the power of minus this."""
    freshness_half_life: Amount = 0.0
    """Seconds of an item's age in which its injection halves. 0: age does not count."""
    authority_boost: Annotated[float, Meta(ge=0, le=4)] = 0.0
    """Injection is scaled by the item's HITS authority, over the greatest, to this power."""
    text_links: Annotated[int, Meta(ge=0, le=100)] = 0
    """How many of the items with the most similar text, by TF-IDF, an item is linked to."""
    trend_half_life: Annotated[float, Meta(ge=1e-3, le=1e12)] | None = None
    """Seconds in which a watch loses half its weight in the trend. Unset: it follows the stream."""
    trend_share: Annotated[float, Meta(ge=0, le=1000)] | None = None
    """The trend's weight, per unit of a user's abandoned walks. Unset: it follows the stream."""

    labels: Width = 64
    """How many labels each node keeps."""
    radius: Annotated[int, Meta(ge=0, le=100)] = 2
    """How many hops from its events a batch may recompute. The rest waits for idle time."""
    drift: Threshold = 0.1
    """A batch recomputes a node whose inputs have changed by this much."""
    settled_drift: Threshold = 0.01
    """Idle time recomputes nodes until none has drifted by this much."""
    budget: Annotated[int, Meta(ge=0, le=10**9)] = 100
    """Work per event, in edges read, that a batch may spend beyond its own users."""

    clustering: Literal["evolving-set", "dense", "off"] = "evolving-set"
    """The local algorithm that grows topics."""
    cluster_neighbours: Annotated[int, Meta(ge=1, le=256)] = 16
    """The most co-viewed neighbours of an item in the graph of topics. Links have 8 times that."""
    cluster_size: Annotated[int, Meta(ge=3, le=100_000)] = 300
    """The most items in a topic."""
    cluster_seeds: Count = 50_000
    """The most seeds that topics are grown from."""
    cluster_drift: Threshold = 0.1
    """A cluster is grown again when this share of its members' edges or text has changed."""

    pagerank_restart: Restart = 0.15
    """The probability that PageRank's walk teleports."""
    heterrank_restart: Restart = 0.6
    """The probability that the walk for tag suggestions restarts."""
    heterrank_user_links: Share = 0.3
    """The share of friends in that walk from a user."""
    heterrank_item_links: Share = 0.1
    """The share of linked items in that walk from an item."""
    heterrank_tag_links: Share = 0.1
    """The share of linked tags in that walk from a tag."""
    heterrank_user_tags: Share = 0.7
    """Of the rest of the walk from a user, the share of tags. Items have the remainder."""
    heterrank_item_tags: Share = 0.7
    """Of the rest of the walk from an item, the share of tags. Users have the remainder."""
    heterrank_tag_items: Share = 0.5
    """Of the rest of the walk from a tag, the share of items. Users have the remainder."""
    heterrank_tag_restarts: Share = 0.05
    """The share of restarts that go to tags."""
    heterrank_user_restarts: Share = 0.5
    """Of the other restarts, the share that go to users. Items have the remainder."""
    tag_habits: Share = 0.8
    """The weight of how a user has tagged similar items. 0: suggestions are HeterRank alone."""

    list_size: Width = 50
    """How many items a stored list holds."""
    min_views: Annotated[int, Meta(ge=0, le=10**9)] = 2
    """A user with fewer views is served by a Pixie walk."""
    sample_size: Width = 128
    """How many neighbours of a node are published for Pixie, and per relation for other walks."""
    pixie_steps: Count = 2000
    """The most steps of a Pixie walk, over all its query items."""
    pixie_restart: Restart = 0.6
    """The probability that a Pixie walk restarts after a step."""
    pixie_stop_items: Count = 50
    """A query item's walk stops early once this many items have `pixie_stop_visits` visits."""
    pixie_stop_visits: Count = 8
    """The visits that an item needs to count towards `pixie_stop_items`."""

    pixie_tag_weight: Amount = 0.5
    """What a tagging weighs among the query items of a Pixie walk, where a full view weighs 1."""
    prune_duplicates: bool = False
    """Whether Pixie takes items with the same title and description for one."""
    prune_entropy: Amount | None = None
    """Pixie avoids users and tags whose items' topics have more than this many bits of entropy."""
    prune_delta: Annotated[float, Meta(gt=0, le=1)] = 1.0
    """An item keeps, of d neighbours, the d to this power that are closest in topic."""

    def __post_init__(self) -> None:
        if self.injection + self.item_continuation > 1 + 1e-9:
            raise SettingsError("`injection` and `item_continuation` add up to more than 1")
        if self.settled_drift > self.drift:
            raise SettingsError("`settled_drift` must not be above `drift`")
        if not self.topics:
            raise SettingsError("`topic` names no topic")
        for topic in self.topics:
            if not re.fullmatch(r"[A-Za-z0-9._-]{1,230}", topic) or topic in (".", ".."):
                raise SettingsError(
                    f"the topic {topic!r:.60} must be 1 to 230 letters, digits, dots, `_` or `-`"
                )
        for broker in self.brokers or [self.kafka]:
            address = re.fullmatch(r"(?:[\w.-]+|\[[\w:.%]+\])(?::(\d{1,5}))?", broker)
            if not address or int(address[1] or 0) > 65535:
                raise SettingsError("`kafka` must be HOST:PORT, or several separated by commas")

    @property
    def topics(self) -> list[str]:
        """The names in `topic`."""
        return _listed(self.topic)

    @property
    def brokers(self) -> list[str]:
        """The addresses in `kafka`."""
        return _listed(self.kafka)

    @property
    def prunes_by_topic(self) -> bool:
        return self.prune_entropy is not None or self.prune_delta < 1

    def model(self) -> dict[str, Any]:
        """The settings that shape what a checkpoint holds."""
        names = (name for name in self.__struct_fields__ if name not in _FREE)
        return {name: getattr(self, name) for name in names}

    def chosen(self) -> dict[str, Any]:
        """The preset, and those of `model` that differ from it."""
        usual = self.of(self.preset).model()
        changed = {name: value for name, value in self.model().items() if value != usual[name]}
        return {"preset": self.preset, **changed}

    @classmethod
    def of(cls, preset: object = "default", **overrides: object) -> Self:
        """A preset with some settings changed. Numbers may be given as text."""
        if not isinstance(preset, str) or preset not in PRESETS:
            raise SettingsError(f"unknown preset {preset!r}: choose from {', '.join(PRESETS)}")
        for name in overrides.keys() - set(cls.__struct_fields__):
            close = difflib.get_close_matches(name, cls.__struct_fields__, n=1)
            hint = f": did you mean `{close[0]}`?" if close else ""
            raise SettingsError(f"unknown setting `{name}`{hint}")
        try:
            fields = {**PRESETS[preset], **overrides, "preset": preset}
            return msgspec.convert(fields, cls, strict=False)
        except msgspec.ValidationError as error:
            raise SettingsError(f"bad setting: {str(error).replace('$.', '')}") from None


_FREE = {
    *("kafka", "topic", "group", "redis", "namespace", "state", "checkpoint_interval", "preset"),
    *("batch_size", "budget", "retention", "list_size", "min_views", "sample_size"),
    *("pixie_steps", "pixie_restart", "pixie_stop_items", "pixie_stop_visits"),
    *("popularity_damping", "freshness_half_life", "authority_boost"),
    *("pixie_tag_weight", "pagerank_restart", "tag_habits"),
    *(name for name in Settings.__struct_fields__ if name.startswith(("heterrank_", "prune_"))),
}
"""The settings that can change from one start to the next."""


def _listed(text: str) -> list[str]:
    return list(dict.fromkeys(filter(None, map(str.strip, text.split(",")))))


_PAPER: dict[str, object] = {
    "half_life": 0,
    "recency": 1,
    "viewer_window": 0,
    "coview_window": 0,
    "coview_share": 0,
    "tag_share": 0,
    "link_share": 0,
    "trend_share": 0,
    "labels": 128,
}

PRESETS: dict[str, dict[str, object]] = {
    "default": {},
    "adsorption-d": _PAPER
    | {"injection": 1 / 4, "item_continuation": 1 / 2, "user_continuation": 3 / 4},
    # Section 3.2 gives N an injection of 1/4, a continuation of 1/2 and no abandonment. The
    # algorithm normalises after each round, so we keep that ratio and scale the two to sum to 1.
    "adsorption-n": _PAPER
    | {"injection": 1 / 3, "item_continuation": 2 / 3, "user_continuation": 1},
}


def load_settings(flags: Mapping[str, object] | None = None) -> Settings:
    """Settings from `flags` (None is not given), then variables, then `ripplerec.toml`."""
    variables = {
        name: value
        for name in Settings.__struct_fields__
        if (value := os.environ.get(VARIABLE_PREFIX + name.upper()))
    }
    given = {name: value for name, value in (flags or {}).items() if value is not None}
    return Settings.of(**{**_read_file(), **variables, **given})


def _read_file() -> dict[str, Any]:
    try:
        return tomllib.loads(SETTINGS_FILE.read_text(encoding="utf-8-sig"))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError) as error:
        raise SettingsError(f"cannot read {SETTINGS_FILE}: {error}") from None
