"""What is kept and read. Importing this loads no numba, scipy, faust or kafka."""

from .errors import FileError, InvalidEventError, RipplerecError, SettingsError, UnavailableError
from .serving.layout import Status
from .serving.ranking import Recommendations
from .serving.reader import Reader
from .serving.topics import Topic
from .settings import Settings

__all__ = [
    "FileError",
    "InvalidEventError",
    "Reader",
    "Recommendations",
    "RipplerecError",
    "Settings",
    "SettingsError",
    "Status",
    "Topic",
    "UnavailableError",
]
