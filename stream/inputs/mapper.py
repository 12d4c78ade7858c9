"""Turns the messages of one input into events."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

from ...store.errors import InvalidEventError, SettingsError
from ...store.events import Event
from ...store.settings.inputs import Input, InputSettings
from .expressions import EVALUATION_ERRORS, Expression, compile_expression
from .formats import decoder_for
from .formats.faults import too_deep
from .presets import PRESETS, Preset
from .rules import Rule

__all__: list[str] = []

KEY_FIELD = "kafka_key"
"""A rule finds the message's key under this name."""


class Mapper:
    """The compiled rules and the decoder of one input. Use it from one thread at a time.

    Args:
        table: The `[[input]]` table.
        settings: How to sign in to its schema registry.

    Raises:
        SettingsError: A rule or the schema file is bad. The message names the input.
    """

    def __init__(self, table: Input, settings: InputSettings) -> None:
        if not table.has_rules:
            raise SettingsError(
                f"input {table.name!r} needs a `preset` or an [[input.rule]], which "
                "`ripplerec peek` can propose"
            )
        self.table = table
        self.name = table.name
        self._preset = PRESETS[table.preset] if table.preset else Preset([])
        self._needs_key = KEY_FIELD in repr(table.rule)
        try:
            self._rules = self._compiled(table.rule, "rule {}")
            self._preset_rules = self._compiled(self._preset.rules, f"{table.preset} rule {{}}")
            self._each = _compiled_each(table.each) if table.each else None
            self.decoder = decoder_for(table, settings)
            self._json_decoder = decoder_for(Input(name=table.name), settings)
        except SettingsError as error:
            raise SettingsError(f"input {table.name!r}, {error}") from None

    def events_in(self, value: bytes | None, key: bytes | None) -> list[Event]:
        """Return the events of a Kafka message. It raises what `decode` and `events` do."""
        return self.events(self.decode(value), key)

    def decode(self, value: bytes | None) -> object:
        """Return a message's value as plain data, which is None for a tombstone.

        Raises:
            InvalidEventError: The bytes cannot be decoded.
            RegistryUnavailableError: The message's schema cannot be had now.
        """
        if value is None:
            return None
        if self.table.format == "json":
            return self.decode_json(value)
        return self.decoder.decode(value)

    def decode_json(self, value: bytes) -> object:
        """Return a message in JSON, or in its preset's own text, whatever the input's format."""
        parse = self._preset.parse
        if parse and (message := parse(value)) is not None:
            return message
        return self._json_decoder.decode(value)

    def events(self, message: object, key: bytes | None = None) -> list[Event]:
        """Return the events of a decoded message, which are none if it is skipped.

        A message that is a list, or has one under the input's `each`, gives those of each element.

        Args:
            message: The message, as `decode` gives it.
            key: Its Kafka key, which is decoded only if a rule asks for it.

        Raises:
            InvalidEventError: A rule matches, and gives no valid event.
            RegistryUnavailableError: The key's schema cannot be had now.
        """
        try:
            if self._each is None and type(message) is not list:
                event = self._event(message, key)
                return [] if event is None else [event]
            events = (self._event(element, key) for element in self._elements(message))
            return [event for event in events if event is not None]
        except RecursionError:
            raise too_deep() from None

    def _elements(self, message: object) -> Iterable[object]:
        """Return what a batch holds. An element has the batch's other fields beneath its own."""
        try:
            elements = self._each(message) if self._each else None
        except EVALUATION_ERRORS as error:
            raise InvalidEventError(f"`each` cannot be evaluated: {error!s:.200}") from None
        if not isinstance(elements, list):
            return message if isinstance(message, list) else [message]
        shared = message if isinstance(message, dict) else {}
        return (shared | each if isinstance(each, dict) else each for each in elements)

    def _event(self, message: object, key: bytes | None) -> Event | None:
        if self._rules and message is not None:
            seen = message
            if self._needs_key and isinstance(message, dict):
                seen = message | {KEY_FIELD: self._key_reader(key)()}
            for rule in self._rules:
                if rule.matches(seen):
                    return rule.event(seen)
        if self._preset.reshape:
            message = self._preset.reshape(message, self._key_reader(key))
        if message is not None:
            for rule in self._preset_rules:
                if rule.matches(message):
                    return rule.event(message)
        return None

    def _key_reader(self, key: bytes | None) -> Callable[[], object]:
        return partial(self.decoder.decode_key, key) if key else _no_key

    def _compiled(self, tables: Iterable[Mapping[str, object]], label: str) -> list[Rule]:
        return [
            Rule(table, label.format(number), self.table.date_order)
            for number, table in enumerate(tables, 1)
        ]


def _no_key() -> None:
    return None


def _compiled_each(text: str) -> Expression:
    try:
        return compile_expression(text)
    except ValueError as error:
        raise SettingsError(f"field `each`: {error}") from None
