"""Shards, which divide the users with their edges, and the items with their rows.

- `ownership` says which shard applies each event, and which writes each key.
- `messages` has what shards send each other, and `peers` the protocol that makes good any loss.
- `item_ids` names the items of a message, and finds their nodes.
- `received_counts` and `received_rows` store what comes, and add it to the graph and the models.
- `outgoing_counts` and `outgoing_rows` queue what has changed, in a `send_queue` each.
- `engine` joins them, and `released_state` converts a checkpoint of shards that divided only users.

`incremental/adsorption/remote.py` defines owners, replicas and partial sums.
"""
