"""The readers that apps use, with their results, errors and settings.

The modules below hold the events, the graph, checkpoints and the records in Redis. Importing this
package loads no numba, SciPy, Faust or Kafka client.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .errors import (
    FencedError,
    FileError,
    FullError,
    InvalidEventError,
    RipplerecError,
    RuleError,
    SettingsError,
    StateError,
    UnavailableError,
)
from .settings import Settings, load_settings

if TYPE_CHECKING:
    from .experiments.results import Experiment, VariantResult
    from .ranking.explanation import Reason
    from .ranking.ranker import Recommendations
    from .ranking.topics import Topic
    from .ranking.why_not import Placement
    from .records.entries import BlockedItem
    from .records.formats import Ranks
    from .records.status import Status
    from .redis.async_reader import AsyncReader
    from .redis.reader import Reader

__all__ = [
    "AsyncReader",
    "BlockedItem",
    "Experiment",
    "FencedError",
    "FileError",
    "FullError",
    "InvalidEventError",
    "Placement",
    "Ranks",
    "Reader",
    "Reason",
    "Recommendations",
    "RipplerecError",
    "RuleError",
    "Settings",
    "SettingsError",
    "StateError",
    "Status",
    "Topic",
    "UnavailableError",
    "VariantResult",
    "load_settings",
]

_LAZY_MODULES = {
    "AsyncReader": ".redis.async_reader",
    "BlockedItem": ".records.entries",
    "Experiment": ".experiments.results",
    "Placement": ".ranking.why_not",
    "Ranks": ".records.formats",
    "Reader": ".redis.reader",
    "Reason": ".ranking.explanation",
    "Recommendations": ".ranking.lists",
    "Status": ".records.status",
    "Topic": ".ranking.topics",
    "VariantResult": ".experiments.results",
}
"""Each of these names is imported from its module when it is first used."""


def __getattr__(name: str) -> object:
    """Import NumPy and the Redis client only for those who use them."""
    if name in _LAZY_MODULES:
        return getattr(import_module(_LAZY_MODULES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
