"""Makes kafka-python's clients and creates topics, with a bound on every wait."""

import itertools
import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import closing
from typing import Any, TypeVar

from kafka import KafkaAdminClient, KafkaProducer, errors
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector

from ...store.settings.kafka import KafkaSettings
from .failures import (
    NO_ANSWER,
    NO_RIGHT,
    cause_of,
    error_for,
    reaching,
    unusable,
)
from .security import require_token, security_options

__all__: list[str] = []

PARTITIONS = 12
"""A new topic gets this many partitions, unless its options say otherwise."""
CONNECT_SECONDS = 5
"""A client waits at most this long for its first connection."""
REQUEST_SECONDS = 10
"""A request may take this long where the caller gives no time-out."""
GRACE_SECONDS = 0.5
"""A client may overrun its time-out by this much, since its own error names the cause."""

STATELESS = {"enable_idempotence": False, "max_in_flight_requests_per_connection": 1}
"""With these options a producer keeps its order, and may write a message twice when it retries.

An idempotent producer of kafka-python's can stay broken after an outage or a denied write.
"""

UNLIMITED_RETENTION = {"retention.ms": "-1", "retention.bytes": "-1", "cleanup.policy": "delete"}
DAY_MS = 86_400_000
LOWER_VALUES = {
    "max.message.bytes": [8 * 2**20, 4 * 2**20, 2 * 2**20],
    "retention.ms": [days * DAY_MS for days in (3650, 365, 90, 30, 7)],
}
"""These are asked for, in turn, where a broker refuses a topic's config as too high."""
REFUSALS = (
    errors.PolicyViolationError,
    errors.InvalidConfigurationError,
    errors.InvalidPartitionsError,
    errors.InvalidRequestError,
)
"""A broker that refuses a topic with one of these errors may accept lesser options."""

Result = TypeVar("Result")

log = logging.getLogger(__name__)


def confirmed(future: Any, seconds: float) -> Any:
    """Wait for a send of kafka-python's producer, and return the record's metadata.

    Args:
        future: What the producer's `send` has returned.
        seconds: The longest wait.

    Raises:
        UnavailableError: The send has failed or timed out. Its `__cause__` is the client's error.
    """
    try:
        return future.get(timeout=max(seconds, 0.001))
    except errors.KafkaError as error:
        topic = future._produce_future.topic_partition.topic
        cause = cause_of(error, "WRITE", topic)
        raise error_for(f"Kafka did not take a message for {topic}", cause) from error


def bounded(settings: KafkaSettings, seconds: float, call: Callable[[], Result]) -> Result:
    """Return the result of a call that takes many steps, with one time limit for them all.

    Args:
        settings: They name the broker.
        seconds: The limit, to which `GRACE_SECONDS` is added.
        call: It runs in a thread of its own, and goes on after the limit. So each of its steps
            must have a bound too.

    Raises:
        UnavailableError: The limit has passed.
    """
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="ripplerec-kafka-call", daemon=True).start()
    if not wait([outcome], seconds + GRACE_SECONDS).done:
        raise unusable(settings, NO_ANSWER)
    return outcome.result()


class _ConnectionManager(KafkaConnectionManager):  # type: ignore[misc]
    """Closes a client that fails to connect, which would leave its thread and sockets behind."""

    def bootstrap(self, timeout_ms: float | None = None, refresh: bool = True) -> None:
        try:
            super().bootstrap(timeout_ms, refresh)
        except BaseException:
            self.close()
            self._net.close()
            raise


def _network_client(**config: Any) -> Any:
    """Return a network client that bounds a connection's set-up, for which there is no option."""
    config["socket_connection_setup_timeout_ms"] = config["request_timeout_ms"]
    config["socket_connection_setup_timeout_max_ms"] = config["request_timeout_ms"]
    selector = NetworkSelector(**config)
    return KafkaNetClient(net=selector, manager=_ConnectionManager(selector, **config))


def client_options(settings: KafkaSettings, timeout: float | None = None) -> dict[str, Any]:
    """Return the keyword arguments for any of kafka-python's clients.

    Args:
        settings: They give the brokers, the credentials and the certificates.
        timeout: The bound on connecting and on each request, in seconds, or None for the default.

    Raises:
        UnavailableError: OAUTHBEARER is chosen, and no token can be had.
    """
    seconds = timeout or REQUEST_SECONDS
    require_token(settings, min(seconds, REQUEST_SECONDS))
    return {
        "bootstrap_servers": settings.brokers,
        "client_id": "ripplerec",
        "bootstrap_timeout_ms": int(min(seconds, CONNECT_SECONDS) * 1000),
        "request_timeout_ms": int(seconds * 1000),
        "reconnect_backoff_max_ms": 1000,
        "kafka_client": _network_client,
        **security_options(settings),
    }


class _Producer(KafkaProducer):  # type: ignore[misc]
    """A producer that always closes. The stock one raises and runs on if a message is under way."""

    def close(self, timeout: float | None = None, null_logger: bool = False) -> None:
        try:
            super().close(REQUEST_SECONDS if timeout is None else timeout, null_logger)
        except errors.KafkaError:
            discard_producer(self)


def new_producer(settings: KafkaSettings, timeout: float | None = None, **options: object) -> Any:
    """Return a connected producer of kafka-python's, or raise `UnavailableError`.

    Args:
        settings: They give the brokers, the credentials and the certificates.
        timeout: The bound on connecting, on each request and on a blocked `send`, in seconds.
        **options: Keyword arguments of `KafkaProducer`, which override ours.
    """
    defaults = {
        "allow_auto_create_topics": False,
        "metrics_enabled": False,
        "batch_size": 256 * 1024,
        "max_block_ms": int((timeout or REQUEST_SECONDS) * 1000),
    }
    with reaching(settings, right="WRITE"):
        return _Producer(**client_options(settings, timeout) | defaults | options)


def discard_producer(producer: Any) -> None:
    """Close a producer at once, and fail what it has not delivered."""
    producer._closed = True
    producer._unregister_cleanup()
    producer._sender.force_close()


def require_broker(settings: KafkaSettings, timeout: float) -> None:
    """Raise `UnavailableError` unless a broker lets us connect within `timeout` seconds."""
    with reaching(settings):
        KafkaAdminClient(**client_options(settings, timeout)).close()


def create_event_topics(
    settings: KafkaSettings, topics: Iterable[str], timeout: float | None = None
) -> None:
    """Create missing topics of events, with unlimited retention. Warn if the broker refuses that.

    Args:
        settings: They give the brokers, the credentials and the certificates.
        topics: The names of the topics.
        timeout: About how long it may all take, in seconds, or None for the default.
    """
    options = {topic: {"configs": UNLIMITED_RETENTION} for topic in topics}
    for topic, reason in create_missing_topics(settings, options, timeout).items():
        log.warning(
            "Kafka would not create %s with unlimited retention, so old events may expire, and "
            "the log alone may not rebuild the state: %s",
            topic,
            reason,
        )


def create_missing_topics(
    settings: KafkaSettings, topics: Mapping[str, Mapping[str, Any]], timeout: float | None = None
) -> dict[str, str]:
    """Create missing topics, each with its options or the nearest that the broker accepts.

    Args:
        settings: They give the brokers, the credentials and the certificates.
        topics: The options of each topic by its name, such as `configs` and `num_partitions`.
        timeout: About how long it may all take, in seconds, or None for the default.

    Returns:
        The broker's reason for each topic that was created without the `configs` asked for.

    Raises:
        UnavailableError: The broker cannot be reached, or will not create a topic at all.
    """
    seconds = timeout or 2 * REQUEST_SECONDS

    def create() -> dict[str, str]:
        options = client_options(settings, timeout)
        with reaching(settings), closing(KafkaAdminClient(**options)) as admin:
            missing = sorted(topics.keys() - existing_topics(settings, admin, topics).keys())
            refused = {name: _create_topic(settings, admin, name, topics[name]) for name in missing}
            admin.wait_for_topics(missing, timeout_ms=seconds * 1000)
        return {name: reason for name, reason in refused.items() if reason}

    return bounded(settings, seconds, create)


def existing_topics(settings: KafkaSettings, admin: Any, topics: Iterable[str]) -> dict[str, Any]:
    """Return the metadata, by name, of those of some topics that exist.

    Args:
        settings: They name the broker.
        admin: A `KafkaAdminClient`.
        topics: The names of the topics.

    Raises:
        MissingRightError: We may not see one of the topics, so cannot tell whether it exists.
    """
    described = {metadata["name"]: metadata for metadata in admin.describe_topics(list(topics))}
    for topic, metadata in described.items():
        if metadata["error_code"] == errors.TopicAuthorizationFailedError.errno:
            raise unusable(
                settings,
                f"{NO_RIGHT} DESCRIBE on the topic {topic}, which comes with READ or WRITE",
            )
    unknown = errors.UnknownTopicOrPartitionError.errno
    return {
        topic: metadata
        for topic, metadata in described.items()
        if metadata["error_code"] != unknown
    }


def _create_topic(
    settings: KafkaSettings, admin: Any, topic: str, options: Mapping[str, Any]
) -> str:
    """Create a topic. If it did not get the configs that we asked for, return why."""
    reason = ""
    for attempt in _fallbacks(options):
        (answer,) = admin.create_topics({topic: attempt}, raise_errors=False)["topics"]
        error = errors.for_code(answer["error_code"])
        if error is errors.TopicAlreadyExistsError:
            return ""
        if error is errors.NoError:
            return reason if attempt["configs"] != options.get("configs", {}) else ""
        if error is errors.TopicAuthorizationFailedError:
            raise unusable(settings, f"{NO_RIGHT} CREATE on the topic {topic}, which is missing")
        refusal = answer.get("error_message") or error.description
        reason = reason or refusal
        if error not in REFUSALS:
            break
    raise unusable(settings, f"it will not create the topic {topic}: {refusal}")


def _fallbacks(options: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield a topic's options, and then ever less of them. The first config is given up last."""
    asked = options.get("configs", {})
    # A count of -1, and a value of None, leave the choice to the broker.
    counts = [options["num_partitions"]] if "num_partitions" in options else [PARTITIONS, -1]
    choices = [[value, *_lower_values(name, value), None] for name, value in asked.items()]
    for count, *values in itertools.product(counts, *choices):
        configs = {
            name: value for name, value in zip(asked, values, strict=True) if value is not None
        }
        yield {**options, "num_partitions": count, "configs": configs}


def _lower_values(name: str, value: str) -> list[str]:
    """Return the `LOWER_VALUES` of a config that are below a value. A negative one has no limit."""
    return [
        str(lower) for lower in LOWER_VALUES.get(name, ()) if lower < int(value) or int(value) < 0
    ]
