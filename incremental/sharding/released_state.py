"""Converts the checkpoint of a shard that divided only the users.

Such a shard held every other shard's partial sums of every item, and computed all labels itself.
The sums for the items that it now owns are kept, and its labels of the others serve as its copies.
So it can serve at once, even while the other shards are down. It had no viewer counts of theirs,
and no wide counts: those come with the resync that follows every start.
"""

from collections import Counter, defaultdict

import numpy as np

from ...store.checkpoint.format import Values
from ...store.graph.schema import ITEM, USER
from ...store.kernels.arrays import SCORED_CELL, Array, Pool
from ..adsorption.remote import PARTIAL, ROWS_PER_SHARD, SHARING, Remote
from .ownership import Ownership
from .received_counts import RECEIVED

ROWS = "received_rows"
COUNTS = "received_counts"
"""The names of the values that a shard has received start with these."""
_RELEASED = "incoming"


def with_items_divided(values: Values, ownership: Ownership) -> Values:
    """Return a shard's checkpoint of the current layout in today's form. Its arrays are changed."""
    if f"{_RELEASED}._heard" not in values:
        return values
    shard = ownership.shard
    nodes = values["graph.adjacency.arrays.nodes"]
    old_slots = _resized(values[f"{_RELEASED}.remote.slots"], len(nodes))
    heard = values[f"{_RELEASED}._heard"]
    is_ours = ownership.has_nodes(nodes["fingerprint"])
    is_item = (nodes["kind"] == ITEM) & (old_slots > 0)
    ours = np.flatnonzero(is_item & is_ours)
    theirs = np.flatnonzero(is_item & ~is_ours)

    slots = np.zeros(len(nodes), np.int32)
    slots[ours] = np.arange(1, len(ours) + 1)
    kept_slots = np.append(0, old_slots[ours])
    old_rows = values[f"{_RELEASED}.remote.rows"][kept_slots]
    rows = np.zeros((len(kept_slots), shard.count, ROWS_PER_SHARD), PARTIAL)
    for name in old_rows.dtype.names:
        rows[name][..., : old_rows.shape[-1]] = old_rows[name]
    cells = values[f"{_RELEASED}.remote.pool.cells"].view(SCORED_CELL)
    pool = Pool(cells, values[f"{_RELEASED}.remote.pool.free"])
    pool.compact(rows.reshape(-1))

    by_shard = np.zeros(rows.shape[:2], RECEIVED)
    for name in ("stamp", "time", "present"):
        by_shard[name] = heard[name][kept_slots]
    by_shard["views"][..., 0] = heard["views"][kept_slots]
    # The counts of another's item are already summed in the trend, and now make one fact.
    senders = heard["present"][old_slots[theirs]].sum(axis=1)
    from_owner = np.zeros(len(nodes), RECEIVED)
    from_owner["present"][theirs] = senders > 0
    nodes["facts"][theirs] -= np.maximum(senders - 1, 0)

    sharing = np.zeros(len(nodes), SHARING)
    is_remote_user = (nodes["kind"] == USER) & nodes["hidden"]
    has_sums = heard["stamp"][old_slots].any(axis=1)
    label_counts = _resized(values["adsorption.saved.labels.states"]["size"], len(nodes))
    is_replica = is_remote_user | (is_item & ~is_ours & nodes["present"])
    sharing["has_labels"] = is_replica & has_sums & (label_counts > 0)

    return {name: value for name, value in values.items() if not name.startswith(_RELEASED)} | {
        f"{ROWS}.remote.place": Remote.of(shard.count, shard.index).place,
        f"{ROWS}.remote.slots": slots,
        f"{ROWS}.remote.rows": rows,
        f"{ROWS}.remote.pool.cells": pool.cells[: pool.used].copy(),
        f"{ROWS}.remote.pool.free": pool.free,
        f"{ROWS}.remote.sharing": sharing,
        f"{ROWS}._slots_used": len(kept_slots),
        f"{COUNTS}._by_shard": by_shard,
        f"{COUNTS}._from_owner": from_owner,
        f"{COUNTS}._tags": _tags_by_sender(values, nodes["fingerprint"], ownership),
    }


def _tags_by_sender(
    values: Values, fingerprints: Array, ownership: Ownership
) -> list[dict[int, dict[str, int]]]:
    """Return the others' taggings, with all those of another's item as if its owner sent them."""
    by_sender = [defaultdict[int, Counter[str]](Counter) for _ in range(ownership.shard.count)]
    for shard, tagged in enumerate(values[f"{_RELEASED}._tags"]):
        for item, tags in tagged.items():
            owner = ownership.owners(int(fingerprints[item]))
            by_sender[shard if owner == ownership.shard.index else owner][item].update(tags)
    return [{item: dict(tags) for item, tags in tagged.items()} for tagged in by_sender]


def _resized(array: Array, size: int) -> Array:
    return np.pad(array[:size], (0, max(0, size - len(array))))
