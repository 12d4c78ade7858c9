"""The signals that add to the model's scores, or to the formula's before the trend is mixed in.

A signal takes the request's context and those scores. It returns a positive amount for each
item that it raises, or nothing if it has no part in this request. An item that it names becomes a
candidate, and must pass the rules as any other. `explain` shows the amount as `other`.

To add a signal, write such a function and name it in `SIGNALS`.
"""

from collections.abc import Callable

from .candidates import add_labels
from .context import Context, Scores
from .recent import MAX_QUERY_ITEMS

__all__: list[str] = []

Signal = Callable[[Context, Scores], Scores]


def interests(context: Context, graph_scores: Scores) -> Scores:
    """Return the labels of the request's `tags`, scaled to weigh as much as the graph's scores."""
    tags = context.request.tags
    if not tags:
        return {}
    labels: dict[int, float] = {}
    add_labels(context.snapshot, labels, dict.fromkeys(tags[:MAX_QUERY_ITEMS], 1.0), mass=0)
    scale = (sum(graph_scores.values()) or 1) / (sum(labels.values()) or 1)
    return {item: scale * score for item, score in labels.items()}


SIGNALS: tuple[Signal, ...] = (interests,)


def with_signals(context: Context, graph_scores: Scores) -> Scores:
    """Return the graph's scores plus what each signal adds to them."""
    scores = graph_scores
    for signal in SIGNALS:
        if amounts := signal(context, graph_scores):
            raised = {item: scores.get(item, 0) + amount for item, amount in amounts.items()}
            scores = {**scores, **raised}
    return scores
