"""The `[[input]]` tables, which say how to read a team's own topics and files as events.

Only their form is checked here, since an app that installs only the client has no JMESPath.
`stream/inputs` compiles the rules, and refuses a bad one when a command starts.
"""

import re
from typing import Any, Literal

import msgspec

from ..errors import SettingsError
from .group import ALL, SettingsGroup, Text
from .kafka import check_topic_name, is_plain_http_url

__all__: list[str] = []

MAX_INPUT_NAME = 60
"""An input's name has at most this many characters, since it is part of a topic's name."""

Format = Literal["json", "avro", "protobuf"]
PresetName = Literal["", "segment", "snowplow", "debezium"]


class Input(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One `[[input]]` table."""

    name: Text
    """The name by which the status, the metrics and `--input` know it."""
    topic: str = ""
    """The topic that a worker reads beside its own. An input without one is only for files."""
    format: Format = "json"
    """How the messages are encoded."""
    schema_registry: str = ""
    """The URL of a Confluent-compatible registry, which has the schema that each message names."""
    schema_file: str = ""
    """A file with the schema of all messages."""
    message: str = ""
    """For Protobuf with `schema_file`, the name of the message type. Unset: the file's first."""
    each: str = ""
    """For messages that are batches, the JMESPath of the list whose elements the rules see."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Whether the day or the month comes first in a date such as 03/04/2024."""
    preset: PresetName = ""
    """The ready rules that come after those in `rule`."""
    rule: list[dict[str, Any]] = []
    """The rules, of which the first that matches a message is used."""

    @property
    def has_rules(self) -> bool:
        """Whether the input can be read. For one that cannot, `peek` proposes rules."""
        return bool(self.rule or self.preset)

    @property
    def is_catalogue(self) -> bool:
        """Whether all that the input gives is items' entries and their removals."""
        types = [rule.get("type") for rule in self.rule]
        has_only_entries = all(each in ("item", "remove_item", "skip") for each in types)
        return has_only_entries and self.preset in ("", "debezium")


class InputSettings(SettingsGroup):
    """The inputs, and how to sign in to their schema registries."""

    __slots__ = ()
    _changeable = ALL

    input: list[Any] | dict[str, Any] | str = ""
    """The `[[input]]` tables, or all of them as a JSON list, which a variable can hold."""
    schema_registry_user: str = ""
    """The user or API key for a schema registry. Unset: requests are not signed."""
    schema_registry_password: str = ""
    """The password or API secret of `schema_registry_user`."""
    schema_registry_password_file: str = ""
    """A file that holds `schema_registry_password`."""
    schema_registry_ca_file: str = ""
    """A PEM file of the authorities to trust for a schema registry. Unset: the system's."""

    @property
    def inputs(self) -> list[Input]:
        """The inputs, in the order in which they are given."""
        tables = self.input or []
        if isinstance(tables, str):
            try:
                tables = msgspec.json.decode(tables, type=list[Any])
            except msgspec.DecodeError as error:
                raise SettingsError(f"`input` is no JSON list: {error}") from None
        if isinstance(tables, dict):
            raise SettingsError("an input is a table in double brackets: write [[input]]")
        return [_checked(number, table) for number, table in enumerate(tables, 1)]

    def input_named(self, name: str) -> Input:
        """Return the input of this name, or raise a `SettingsError` that lists those there are."""
        by_name = {each.name: each for each in self.inputs}
        if name not in by_name:
            known = f"the inputs are {', '.join(by_name)}" if by_name else "there is no [[input]]"
            raise SettingsError(f"no input is named {name!r:.60}: {known} in ripplerec.toml")
        return by_name[name]

    def _check(self) -> None:
        inputs = self.inputs
        for number, later in enumerate(inputs):
            for earlier in inputs[:number]:
                if later.name == earlier.name:
                    raise SettingsError(f"two inputs are named {later.name!r}")
                if later.topic and later.topic == earlier.topic:
                    raise SettingsError(
                        f"the inputs {earlier.name!r} and {later.name!r} both read the topic "
                        f"{later.topic}: put their rules in one input"
                    )
        has_password = bool(self.schema_registry_password or self.schema_registry_password_file)
        if bool(self.schema_registry_user) != has_password:
            raise SettingsError(
                "give both or neither of `schema_registry_user` and `schema_registry_password`"
            )


def _checked(number: int, table: object) -> Input:
    """Return a table as an input, or raise a `SettingsError` that names the input."""
    name = table.get("name") if isinstance(table, dict) else None
    label = f"input {name!r:.60}" if isinstance(name, str) else f"input {number}"
    if isinstance(table, dict) and isinstance(table.get("rule"), dict):
        raise SettingsError(f"{label}: a rule is a table in double brackets: write [[input.rule]]")
    try:
        checked = msgspec.convert(table, Input)
        _check_fields(checked)
    except (msgspec.ValidationError, SettingsError) as error:
        raise SettingsError(f"{label}: {str(error).replace('$.', '')}") from None
    return checked


def _check_fields(table: Input) -> None:
    if not re.fullmatch(r"[A-Za-z0-9._-]+", table.name) or len(table.name) > MAX_INPUT_NAME:
        raise SettingsError(
            f"`name` must be 1 to {MAX_INPUT_NAME} letters, digits, dots, `_` or `-`"
        )
    if table.topic:
        check_topic_name(table.topic)
    check_schema_source(table)
    if table.format == "json" and table.schema_file:
        raise SettingsError('`schema_file` is for the `format` "avro" or "protobuf"')
    if table.message and (table.format != "protobuf" or not table.schema_file):
        raise SettingsError("`message` is for Protobuf with a `schema_file`")


def check_schema_source(table: Input) -> None:
    """Raise `SettingsError` unless an input has at most one usable place for its schemas."""
    if table.schema_registry and table.schema_file:
        raise SettingsError("give `schema_registry` or `schema_file`, not both")
    if table.schema_registry and not is_plain_http_url(table.schema_registry):
        raise SettingsError(
            "`schema_registry` must be an HTTP or HTTPS URL. Credentials go into the settings "
            "`schema_registry_user` and `schema_registry_password`"
        )
