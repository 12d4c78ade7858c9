"""Scores the lists on the stream as it passes, and trains the ranker on the same watches.

- `sampling` chooses the watches, and `contexts` makes each a request as a reader would have had it.
- `learner` ranks those requests, and passes the outcomes to the next three.
- `scoreboard` keeps the hit rates, and decides whether the model or the formula serves.
- `lifetime` learns how long a public list stays better than the trending one.
- `training` trains the network, and `state` holds it together with its signals.

Scoring itself is in `store/ranking/learned`, which readers share.
"""

__all__: list[str] = []
