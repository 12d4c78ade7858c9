"""The order in which the records of many nodes are written."""

import numpy as np

from ...store.graph.graph import Graph
from ...store.graph.schema import USER
from ...store.kernels.arrays import Array


def latest_first(graph: Graph, nodes: Array) -> Array:
    """Return users and other nodes in turn, and of each those with the latest watches first.

    A reader needs the records of a user's latest items as well, so neither waits for the other.
    """
    is_user = graph.kinds(nodes) == USER
    users = nodes[is_user]
    others = nodes[~is_user]
    users = users[np.argsort(-graph.last_watched(users), kind="stable")]
    others = others[np.argsort(-graph.last_watched(others, USER), kind="stable")]
    turns = np.concatenate([np.arange(len(others)), np.arange(len(users))])
    ordered: Array = np.concatenate([others, users])[np.argsort(turns, kind="stable")]
    return ordered
