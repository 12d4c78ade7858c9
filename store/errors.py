"""The failures that a user can act on. Each message is one line that names the cause."""

from typing import Literal, Self

__all__ = [
    "FencedError",
    "FileError",
    "FullError",
    "InvalidEventError",
    "RefusedError",
    "RipplerecError",
    "RuleError",
    "SettingsError",
    "StateError",
    "UnavailableError",
    "UnsupportedError",
]

InvalidEventCode = Literal[
    "too_large", "not_json", "missing_field", "unknown_type", "bad_time", "bad_field"
]
"""These are the kinds of fault in an event, and the labels of the metric of rejections."""


class RipplerecError(Exception):
    """The base of our errors. The command prints these as one line, without a traceback."""


class InvalidEventError(RipplerecError, ValueError):
    """A message or a mapping is no valid event.

    Args:
        *args: The message, as for any exception.
        field: The event's top-level field that is at fault, or None if no single field is.
        code: The kind of fault. `bad_field` stands for any that has no code of its own.
    """

    def __init__(
        self, *args: object, field: str | None = None, code: InvalidEventCode = "bad_field"
    ) -> None:
        super().__init__(*args)
        self.field = field
        self.code = code


class RuleError(RipplerecError, ValueError):
    """A list's filter, boost, cap, pin or scenario cannot be used, so no list is made.

    Args:
        *args: The message, as for any exception.
        field: The keyword that is at fault.
        position: In a filter, the number of the character at which the fault is, from 1.
    """

    def __init__(self, *args: object, field: str = "where", position: int | None = None) -> None:
        super().__init__(*args)
        self.field = field
        self.position = position

    @classmethod
    def at(cls, field: str, position: int, fault: str) -> Self:
        """Return the error for a fault at a position of the filter in a keyword."""
        return cls(f"`{field}`, at position {position}: {fault}", field=field, position=position)


class SettingsError(RipplerecError, ValueError):
    """A setting is unknown or out of range."""


class UnavailableError(RipplerecError, ConnectionError):
    """Kafka or Redis cannot be reached, or refuses what we ask of it."""


class RefusedError(UnavailableError):
    """Redis answers, and refuses: it is a replica, is loading, or denies a right, for instance."""


class UnsupportedError(RefusedError):
    """This server or proxy does not have a command."""


class FullError(RefusedError):
    """Redis has reached its memory limit, and refuses what would add to it."""


class FileError(RipplerecError, ValueError):
    """A file cannot be read, or it is unclear what it means."""


class StateError(RipplerecError):
    """The state folder cannot be used, or does not fit the settings or the log."""


class FencedError(RipplerecError):
    """Another process publishes to the namespace."""
