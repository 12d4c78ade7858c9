"""How close lists come to exact Adsorption-D on a whole log."""

import numpy as np
from scipy import sparse

CONTINUATION = 3 / 4 * 1 / 2
"""The probability that a walk at an item goes on to a user, and from there to an item."""
TERMS = 9
"""The series' remainder is then 0.015%."""
USERS_AT_A_TIME = 32
"""Their vectors then fit the processor's cache."""


def score_held(watches, lists_of, k=10):
    """Return for each user the exact score of their listed top `k` over that of the exact top `k`.

    Args:
        watches: The whole log, as `Watch` events.
        lists_of: A function that takes users and returns their lists of items.
        k: The number of leading items that are compared.
    """
    users = {}
    items = {}
    pairs = {
        (users.setdefault(w.user, len(users)), items.setdefault(w.item, len(items)))
        for w in watches
    }
    seen = sparse.csr_array((np.ones(len(pairs), np.float32), tuple(zip(*pairs, strict=True))))
    to_items = (seen / seen.sum(axis=1)[:, None]).T.tocsr()
    to_users = (seen / seen.sum(axis=0)[None, :]).tocsr()
    held = []
    names = list(users)
    for start in range(0, len(names), USERS_AT_A_TIME):
        chunk = slice(start, start + USERS_AT_A_TIME)
        term = to_items[:, chunk].toarray()
        scores = term.copy()
        for _ in range(TERMS):
            term = CONTINUATION * (to_items @ (to_users @ term))
            scores += term
        scores = np.where(seen[chunk].toarray(), 0, scores.T)
        for row, listed in zip(scores, lists_of(names[chunk]), strict=True):
            best = np.partition(row, -k)[-k:].sum()
            held.append(row[[items[item] for item in listed[:k]]].sum() / best if best else 1.0)
    return np.array(held)
