"""Scoring with the learned ranker, which needs only NumPy. `incremental/learning` trains it.

- `trend_table` decodes the trending items, which are candidates for every user.
- `features` merges those with a user's own candidates, and computes the signals of each.
- `network` turns signals into scores.
- `model` holds a published network with its table.
- `attribution` divides a score among the groups of signals.
"""

__all__: list[str] = []
