"""What is kept and read. Importing this loads no numba, scipy, faust or kafka."""

from .errors import (
    FencedError,
    FileError,
    InvalidEventError,
    RipplerecError,
    SettingsError,
    StateError,
    UnavailableError,
)
from .serving.explanation import Reason
from .serving.layout import Ranks, Status
from .serving.ranking import Recommendations
from .serving.reader import Reader
from .serving.topics import Topic
from .settings import Settings

__all__ = [
    "FencedError",
    "FileError",
    "InvalidEventError",
    "Ranks",
    "Reader",
    "Reason",
    "Recommendations",
    "RipplerecError",
    "Settings",
    "SettingsError",
    "StateError",
    "Status",
    "Topic",
    "UnavailableError",
]
