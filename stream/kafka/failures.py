"""Turns the errors of kafka-python and aiokafka into one clear line that names the cause."""

import logging
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from kafka import errors

from ...store.errors import UnavailableError
from ...store.settings.kafka import KafkaSettings

__all__: list[str] = []

UNUSABLE = "cannot use Kafka"
"""Each error of `unusable` starts with this."""
NO_RIGHT = "we lack the right"
"""Each cause that is a denied operation begins with this."""
NO_ANSWER = "it did not answer in time"
HUNG_UP = "it hung up: authentication failed, or that port needs other TLS or SASL settings"


class MissingRightError(UnavailableError):
    """The broker denies us an operation."""


class _LoggedCauses(logging.Handler):
    """Keeps the causes of the latest errors that kafka-python has logged.

    It only logs why it could not connect, tries again, and then raises a time-out.
    """

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._latest: deque[tuple[float, str]] = deque(maxlen=100)

    def emit(self, record: logging.LogRecord) -> None:
        for argument in record.args or ():
            if isinstance(argument, Exception) and not isinstance(argument, errors.Cancelled):
                self._latest.append((record.created, cause_of(argument, "READ")))

    def first_since(self, start: float) -> str:
        """Return the first cause that was logged since a Unix time, or an empty text."""
        return next((cause for logged_at, cause in self._latest.copy() if logged_at >= start), "")


_logged_causes = _LoggedCauses()
logging.getLogger("kafka").addHandler(_logged_causes)


@contextmanager
def reaching(
    settings: KafkaSettings, *other_errors: type[Exception], right: str = "READ", topic: str = ""
) -> Iterator[None]:
    """Turn kafka-python's errors and `OSError` in a block into `UnavailableError`.

    Args:
        settings: They name the broker.
        *other_errors: More types of errors to turn, such as aiokafka's.
        right: The right on topics that the block needs. A broker that denies access does not say
            which one is missing.
        topic: The topic to name if the error names none.
    """
    start = time.time()
    try:
        yield
    except (errors.KafkaError, OSError, *other_errors) as error:
        if isinstance(error, UnavailableError):
            raise
        raise unusable(settings, cause_since(start, error, right, topic)) from None


def cause_since(start: float, error: BaseException, right: str, topic: str = "") -> str:
    """Return the cause of an error. For a time-out it is what kafka-python has logged, if anything.

    Args:
        start: The Unix time at which the failed operation began.
        error: What either client library has raised.
        right: The right on topics that the operation needs.
        topic: The topic that the operation is about, if there is one.
    """
    is_timeout = isinstance(error, errors.KafkaTimeoutError)
    logged = _logged_causes.first_since(start) if is_timeout else ""
    if "socket disconnected" in logged:  # kafka-python drops an answer that comes just before.
        return HUNG_UP
    return logged or cause_of(error, right, topic)


def cause_of(error: BaseException, right: str, topic: str = "") -> str:
    """Return the cause of an error as one line.

    Args:
        error: What either client library has raised.
        right: The right on topics that the failed operation needs.
        topic: The topic that the operation is about, if there is one.
    """
    subject = error.args[0] if error.args else None
    if isinstance(subject, UnavailableError):  # It is ours, which we had to give to the client.
        return str(subject)
    names = ", ".join(sorted(subject)) if isinstance(subject, set | frozenset | list) else subject
    text = f"{type(error).__name__} {error}"  # kafka-python wraps some errors in a general one.
    if "TopicAuthorizationFailed" in text:
        return f"{NO_RIGHT} {right} on the topic {topic or names}"
    if "GroupAuthorizationFailed" in text:
        return f"{NO_RIGHT} READ on the group {names}"
    if "ClusterAuthorizationFailed" in text and right == "WRITE":
        # The right to write any topic lets a producer be idempotent, so this one has none.
        return f"{NO_RIGHT} WRITE on the topic {topic or 'that we send to'}"
    if "Failed to update metadata" in text and topic:
        return f"{NO_ANSWER}, or has no topic {topic}"
    if isinstance(error, TimeoutError) or "RequestTimedOut" in text or "KafkaTimeout" in text:
        return NO_ANSWER
    if "NodeNotReady" in text:  # Its own text is "No node_id provided", or a broker's number.
        return "there is no connection to a broker"
    return " ".join(str(error).split()) or type(error).__name__


def unusable(settings: KafkaSettings, cause: str) -> UnavailableError:
    """Return the error which says that the settings' broker cannot be used, and gives the cause."""
    return error_for(f"{UNUSABLE} at {settings.kafka}", cause)


def error_for(what_failed: str, cause: str) -> UnavailableError:
    """Return the error to raise, which is a `MissingRightError` if the cause is a denied right.

    Args:
        what_failed: The opening of the message.
        cause: The rest of it, as `cause_of` gives it.
    """
    error_type = MissingRightError if cause.startswith(NO_RIGHT) else UnavailableError
    return error_type(f"{what_failed}: {' '.join(cause.split())}")
