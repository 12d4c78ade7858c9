"""The status that a worker publishes, and the form in which it is stored."""

from collections.abc import Mapping

import msgspec

from .table import RecordType

__all__: list[str] = []

INPUT_OUTCOMES = ("applied", "skipped", "rejected")
"""One of these becomes of each message that an input reads."""


class Status(msgspec.Struct, frozen=True):
    """What a worker has applied and published. All zeros when nothing is stored."""

    users: int = 0
    items: int = 0
    watches: int = 0
    """This counts the distinct user-item edges."""
    rejected: int = 0
    """This counts the messages and rows that were no valid events."""
    pending: int = 0
    """This measures the deferred work: nodes to recompute, and lists to write."""
    events: int = 0
    """This counts the valid events that have been applied, repeats included, but for those in
    `held_events`."""
    half_life: float = 0.0
    """The graph decays by this half-life, in seconds. It was given, or the worker has chosen it."""
    trend_half_life: float = 0.0
    """The trend decays by this half-life, in seconds. It too was given or chosen."""
    trend_weights: tuple[float, ...] = ()
    """These weigh the trend in a list, by how long its user has been away. They too were given or
    chosen."""
    ts: float = 0.0
    """This is when the status was written, in Unix seconds. Of several shards, it is the oldest."""
    shards: int = 1
    lag: int = 0
    """This counts the messages in Kafka that are not yet applied."""
    freshness: float = 0.0
    """This is the time in seconds from when Kafka got the last batch's oldest message until its
    lists were written."""
    problems: tuple[str, ...] = ()
    """These say what is wrong now, each in one line with its cause. There are none while all is
    well."""
    serving: str = "formula"
    """This says what ranks the lists now: "learned", or "formula"."""
    serving_reason: str = ""
    """This says why, in one line."""
    scored_watches: int = 0
    """This counts the watches that the lists were scored on, each before it was applied."""
    hit_rate: float = 0.0
    """This is the share of the latest of those watches whose item a reader would have listed among
    its first ten."""
    learned_hit_rate: float | None = None
    """This is the same for the model, whether or not it was serving, or None if there is none."""
    formula_hit_rate: float = 0.0
    """This is the same for the formula."""
    trending_hit_rate: float = 0.0
    """This is the same for the trending list, without what the user has seen."""
    list_lifetime: float = 0.0
    """A public list's `until` is this many seconds after the list is written."""
    ignored_fields: dict[str, int] = {}
    """This counts, by the name of a field, the events in which that field could not be read. The
    rest of each event was applied."""
    impressions: int = 0
    """This counts the `impression` events among `events`."""
    skipped: int = 0
    """This counts the messages of inputs that matched no rule."""
    inputs: dict[str, dict[str, int]] = {}
    """By the name of an input, this counts its messages that were `read`, and how many of those
    were `applied`, `skipped` and `rejected`."""
    impression_seconds: float | None = None
    """All viewers' impressions are kept for this long back. It is None until any is dropped."""
    catching_up: str = ""
    """While a worker that was far behind holds lists back, this is "applying" and then
    "publishing", with "exchanging" between them in a new shard. Of several shards, this and the
    next two are of the one that will end last."""
    catch_up_share: float = 0.0
    """This share of that step is done."""
    seconds_left: float | None = None
    """That step is expected to end after this long. It is None while no end is in sight."""
    held_events: int = 0
    """This many events have been applied while catching up, and their lists are not all written."""

    def __hash__(self) -> int:
        return hash((self.ts, self.events))  # A dictionary has no hash.


class StoredStatus(Status, frozen=True):
    """One worker's status as Redis holds it, with what readers need to judge and combine it.

    Its fields are stored as JSON under these very names. A *channel* is one shard's partition of
    the routed events, such as "routed/1", or the partial sums from one shard to another, such as
    "partials/0/1".
    """

    partitions: int = 0
    """This is the worker's `Shard.partitions`."""
    sent: dict[str, int] = msgspec.field(default_factory=dict)
    """This says how far the shard has written each channel."""
    heard: dict[str, int] = msgspec.field(default_factory=dict)
    """This says how far the shard has read each channel."""
    has_ended: bool | None = None
    """Whether it is the last status of a replay that finished. If it is None, its lease tells."""

    @property
    def partitioning(self) -> tuple[int, int]:
        """Return the worker's `Shard.partitioning`."""
        return self.shards, self.partitions


def input_counts(*outcomes: Mapping[str, int]) -> dict[str, int]:
    """Return one input's entry in `Status.inputs`, as the sum of some counts by outcome."""
    counts = {name: sum(each.get(name, 0) for each in outcomes) for name in INPUT_OUTCOMES}
    return {"read": sum(counts.values()), **counts}


def hit_rates(status: Status) -> dict[str, float]:
    """Return the running hit rates in a status, by the name of the list."""
    rates = {
        "served": status.hit_rate,
        "learned": status.learned_hit_rate,
        "formula": status.formula_hit_rate,
        "trending": status.trending_hit_rate,
    }
    return {name: rate for name, rate in rates.items() if rate is not None}


def status_key(index: int) -> tuple[RecordType, int]:
    """Return the type and the name of the record that holds the status of the shard `index`."""
    return RecordType.SHARD_STATUS if index else RecordType.STATUS, index


def decode_status(value: bytes | None) -> StoredStatus:
    """Return the status in a stored value, or one of zeros if there is no value."""
    return msgspec.json.decode(value, type=StoredStatus) if value else StoredStatus()
