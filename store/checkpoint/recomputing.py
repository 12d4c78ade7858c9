"""Which settings a checkpoint's facts can be recomputed under.

Two settings act before a fact is stored, so the facts lack what another value would need.
`min_fraction` decides whether a watch is a view, and its fraction is not kept. `retention` drops
old views and taggings.
"""

import math

from ..errors import StateError
from ..graph.edge_kinds import SHORT_VIEW
from ..settings import Settings
from .format import Values

__all__: list[str] = []


def check_recomputable(values: Values, settings: Settings) -> None:
    """Raise `StateError` if recomputing would leave the operator's change without its effect.

    A default that a new version has changed is let through, and holds for the events to come.

    Args:
        values: The checkpoint whose facts would be applied again.
        settings: The settings that they would be applied under.
    """
    built = values["model"]["min_fraction"]
    is_chosen = values["chosen"].get("min_fraction") != settings.chosen().get("min_fraction")
    if is_chosen and _changes_views(values, built, settings.min_fraction):
        raise StateError(
            f"the state in {settings.state} was built with min_fraction={built:g} (now "
            f"{settings.min_fraction:g}), and keeps no fractions to recompute from: give that "
            "again, or --rebuild to start from the log"
        )
    kept = _saved_retention(values)
    if kept < (settings.retention or math.inf):
        raise StateError(
            f"the state in {settings.state} was built with retention={kept:.12g} (now "
            f"{settings.retention:.12g}), and recomputing cannot bring back what has expired: "
            "give --rebuild to start from the log, or recompute with the old retention and "
            "lengthen it at the next start"
        )


def _changes_views(values: Values, built: float, wanted: float) -> bool:
    """Return whether any stored watch might fall on the other side of a new `min_fraction`."""
    if wanted >= built:
        return wanted > built
    edges = values["graph.adjacency.arrays.edges"]
    return bool(((edges["kind"] == SHORT_VIEW) & (edges["weight"] > 0)).any())


def _saved_retention(values: Values) -> float:
    """Return the seconds of retention that the state last applied, or inf if nothing expired."""
    header = values["graph.adjacency.arrays.header"][0]
    if header["horizon"] == -math.inf:
        return math.inf
    # Older checkpoints show it only as the distance of two times, which is rounded.
    retention = values.get("retention") or round(header["now"] - header["horizon"], 5)
    return float(retention) or math.inf
