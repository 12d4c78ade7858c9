"""What a state lacks of the history in the stored lists, and the ways to get it."""

from collections import Counter

from ..store.lineage import Lineage, Offsets
from .position import COMPACTED, Position

__all__: list[str] = []

REMEDIES = (
    "start with --from-state DIR, where DIR is a state folder that has it; or put it in the log "
    "with `ripplerec export events --state DIR | ripplerec send`; or give --accept-loss to publish "
    "without it"
)


def refusal(position: Position, stored: Lineage, starts: Offsets, reads_on: bool) -> str:
    """Return why a state must not replace the stored lists, with the remedies, or "" if it may.

    Args:
        position: The state's position.
        stored: The lineage of the lists in Redis.
        starts: The first offsets that the logs have now.
        reads_on: Whether the state will go on to read the rest of its logs.
    """
    missing = missing_history(position, stored, starts, reads_on)
    if not missing:
        return ""
    return (
        f"this state lacks history that the stored lists have ({'; '.join(missing)}), so it "
        f"neither publishes nor sweeps: {REMEDIES}"
    )


def missing_history(
    position: Position, wanted: Lineage, starts: Offsets, reads_on: bool = True
) -> list[str]:
    """Describe each part of a history that a state does not hold, and will not get by reading.

    Args:
        position: The state's position.
        wanted: The history that the state should hold.
        starts: The first offsets that the logs have now. They tell what other shards can read.
        reads_on: Whether the state will go on to read the rest of its logs.

    Returns:
        A phrase for each missing part, such as "9 events of replayed files".
    """
    held = position.lineage
    missing = _missing_inputs(held, wanted) + _missing_messages(position, wanted, starts, reads_on)
    is_later = held.since is not None and (wanted.since is None or held.since > wanted.since)
    if is_later and any(any(spans.values()) for spans in wanted.logs.values()):
        missing.append("the activity that `replay --since` skipped")
    return missing


def _missing_inputs(held: Lineage, wanted: Lineage) -> list[str]:
    """Describe the events that only `wanted` has, and that no log can give again."""
    files = held.missing_files(wanted)
    compacted = sum(count for key, count in files.items() if key.startswith(COMPACTED))
    replayed = sum(files.values()) - compacted
    unnamed = wanted.unnamed if wanted.unnamed > max(held.unnamed, held.inherited) else 0
    amounts = {
        "events of replayed files": replayed,
        "messages that compaction may have removed": compacted,
        "events of replayed files or of an earlier log": unnamed,
    }
    return [f"{count:,} {what}" for what, count in amounts.items() if count]


def _missing_messages(
    position: Position, wanted: Lineage, starts: Offsets, reads_on: bool
) -> list[str]:
    """Describe the messages of logs that only `wanted` has, and that cannot be read now."""
    topics = {identity: topic for topic, identity in position.logs.items()}
    amounts = Counter[str]()
    for identity, number, (first, stop) in position.lineage.missing_spans(wanted):
        if identity not in topics:
            amounts["of another log, or of one whose tail was cut"] += stop - first
            continue
        if not reads_on:
            readable_from = stop
        elif position.shard.reads(number):
            readable_from = position.holds_from(identity, number)
        else:
            readable_from = starts.get(identity, {}).get(number, 0)
        what = f"of {topics[identity]} that expired, were compacted or were skipped"
        amounts[what] += max(0, min(stop, readable_from) - first)
    return [f"{count:,} messages {what}" for what, count in amounts.items() if count]
