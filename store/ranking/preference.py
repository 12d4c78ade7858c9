"""What a request's `prefer` and `bias` do to the weight of an item."""

import operator

from .context import Context, Scores

__all__: list[str] = []


def preference_weights(context: Context, items: list[int]) -> list[float]:
    """Return 1 for each item that has all the preferred attributes, and 1 - `bias` for the rest."""
    request = context.request
    matches = context.snapshot.have_facets(items, request.prefer)
    return [1 if is_match else 1 - request.bias for is_match in matches]


def with_preference(context: Context, scores: Scores) -> Scores:
    """Return the scores times their items' weights, best first."""
    weighted = map(operator.mul, scores.values(), preference_weights(context, list(scores)))
    pairs = zip(scores, weighted, strict=True)
    return dict(sorted(pairs, key=operator.itemgetter(1), reverse=True))
