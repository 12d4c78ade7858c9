"""Gives a user's stored facts back as the events that would make them."""

from operator import itemgetter
from typing import Any, TypedDict

import numpy as np

from ..impressions import decode_impressions, impression_events
from ..records.entries import FACT, FACT_TYPES, UserRecord
from .snapshot import Snapshot

__all__: list[str] = []


class UserData(TypedDict):
    """All that is kept about a user. Their lists and scores are computed from this."""

    user: str
    events: list[dict[str, Any]]
    """The latest event of each watch, like, dislike, tagging, link and merge, and the latest
    impressions, newest first."""


def user_data_in(
    snapshot: Snapshot | None, user: str, facts: UserRecord | None, impressions: bytes | None
) -> UserData:
    """Return the data in a user's facts and in their `IMPRESSIONS` record, which may be missing."""
    events = []
    if snapshot and facts:
        events += _fact_events(snapshot, user, facts)
    if snapshot and impressions:
        events += _impression_events(snapshot, user, impressions)
    return UserData(user=user, events=sorted(events, key=itemgetter("ts"), reverse=True))


def _impression_events(snapshot: Snapshot, user: str, value: bytes) -> list[dict[str, Any]]:
    """Return a user's impressions. Only the items that are served have ids to be shown by."""
    keys = np.unique(decode_impressions(value).items).tolist()
    names = dict(zip(keys, snapshot.names(keys), strict=True))
    return [
        {"type": "impression", "user": user, "items": event.items, "ts": event.ts}
        for event in impression_events(user, value, names)
    ]


def _fact_events(snapshot: Snapshot, user: str, record: UserRecord) -> list[dict[str, Any]]:
    facts = np.frombuffer(record.facts, FACT)
    keys = list(set(facts["key"].tolist()) - record.names.keys())
    names = dict(zip(keys, snapshot.names(keys), strict=True)) | record.names
    next_tag = iter(record.tags).__next__
    events: list[dict[str, Any]] = [
        {"type": "merge_user", "source": source, "target": target, "ts": time}
        for source, target, time in record.merges
    ]
    unwatched = set()
    for key, time, weight, number in facts.tolist():
        fact_type = FACT_TYPES[number]
        event: dict[str, Any] = {"type": fact_type, "user": user, "item": names[key]}
        if fact_type in ("link", "unlink"):
            event = {"type": fact_type, "kind": "user", "source": user, "target": names[key]}
        elif fact_type in ("tag", "untag"):
            event["tag"] = next_tag()
        elif fact_type == "short_view":
            event |= {"type": "watch", "fraction": 0}  # How much was played is not kept.
        elif fact_type == "unwatch":  # It leaves one tombstone for views, and one for short views.
            if (key, time) in unwatched:
                continue
            unwatched.add((key, time))
        if fact_type in ("watch", "link"):
            event["weight"] = float(f"{weight:.7g}")
        events.append(event | {"ts": time})
    return events
