"""One `[[input.rule]]` table: its checks at the start, and the event that it makes of a message."""

import difflib
from collections.abc import Collection, Mapping
from typing import Any

import msgspec

from ...store.attributes import as_text
from ...store.errors import InvalidEventError, SettingsError
from ...store.events import TYPES_BY_NAME, Event, parse_event
from ...store.normalisation import MAX_ID_LENGTH
from ..files.options import DateOrder
from .expressions import EVALUATION_ERRORS, Expression, compile_expression, is_truthy
from .roles import DATE_PARTS, LENGTHS, ROLES_BY_TYPE, TIME_ROLES, RoleReader, role_and_unit

__all__: list[str] = []

RULE_TYPES = (*TYPES_BY_NAME, "seen", "skip")
"""Beside our events, a rule may mark an item as seen, or leave its messages out."""
_TABLES = ("attributes", "set_attributes")
"""These fields may be a TOML table with an expression for each attribute."""
_TYPE_ROLES = ("rating", "label", "liked", "disliked", "hidden", "visible")
"""In a file, these roles decide the type of a row's event."""
_MAY_BE_EMPTY = ("title", "description", "tags")
"""Empty text clears these fields of an item. For any other, it is no value."""


class RejectedByRuleError(InvalidEventError):
    """A rule matches a message, and gives no valid event."""

    user: str | None = None
    """The user whom the rule has found in the message, if any."""


class Rule:
    """A compiled rule.

    Args:
        table: The rule as it is written.
        label: What messages call it, such as "rule 2".
        date_order: The input's order of day and month, if it gives one.

    Raises:
        SettingsError: The rule is bad. The message names it and the field.
    """

    def __init__(
        self, table: Mapping[str, object], label: str, date_order: DateOrder | None = None
    ) -> None:
        self.label = label
        self._when: Expression | None = None
        self._expressions: list[tuple[str, Expression]] = []
        self._written: dict[str, object] = {}
        """This has each role's expression as it is written, for messages."""
        rule_type = self._checked_type(table.get("type"))
        self._skips = rule_type == "skip"
        event_type = "watch" if rule_type == "seen" else rule_type
        self._fixed_fields: dict[str, object] = {"type": event_type}
        if rule_type == "seen":
            self._fixed_fields["fraction"] = 0
        units = {}
        for key, written in table.items():
            if key == "when":
                self._when = self._compiled(key, written)
            elif key != "type":
                self._check_key(key, rule_type)
                role, units[role] = role_and_unit(key, written)
                if role in self._written:
                    raise self._refusal(key, f"`{role}` is given twice")
                self._written[role] = written
                self._expressions.append((role, self._compiled(key, written)))
        if not self._skips:
            self._check_complete(event_type)
        self._roles = RoleReader(event_type, units, date_order)

    def matches(self, message: object) -> bool:
        """Return whether `when` holds. It does not if it fails on a value's type, such as null."""
        if self._when is None:
            return True
        try:
            return is_truthy(self._when(message))
        except EVALUATION_ERRORS:
            return False

    def event(self, message: object) -> Event | None:
        """Return the event of a message that matches, or None if the rule's type is `skip`.

        Raises:
            InvalidEventError: The message gives no valid event. The error names the rule.
        """
        if self._skips:
            return None
        fields = self._fixed_fields.copy()
        failure = None
        for role, expression in self._expressions:
            try:
                value = expression(message)
            except EVALUATION_ERRORS as error:
                fault = f"`{role}` cannot be evaluated: {error!s:.200}"
                failure = failure or InvalidEventError(fault, field=role)
            else:
                if value is not None and (value != "" or role in _MAY_BE_EMPTY):
                    fields[role] = value
        try:
            if failure:
                raise failure
            self._roles.to_fields(fields)
            return parse_event(fields)
        except InvalidEventError as error:
            raise self._explained(error, fields.get("user")) from None

    def _explained(self, error: InvalidEventError, user: object) -> RejectedByRuleError:
        """Return an error with this rule's label, and with the expression that is at fault."""
        role = "item" if error.field == "items" and "item" in self._written else error.field
        fault = str(error).replace("$.", "")
        if error.code == "missing_field" and role in self._written:
            fault = f"`{role}` is missing, for the message has no {self._written[role]!s:.200}"
        explained = RejectedByRuleError(
            f"{self.label}: {fault}", field=error.field, code=error.code
        )
        if isinstance(user, str | int | float):
            explained.user = as_text(user)[:MAX_ID_LENGTH]
        return explained

    def _checked_type(self, given: object) -> str:
        if isinstance(given, str) and given in RULE_TYPES:
            return given
        fault = "it is missing" if given is None else f"{given!r:.60} is no type of event"
        raise self._refusal("type", fault + _advice(str(given), RULE_TYPES))

    def _check_key(self, key: str, rule_type: str) -> None:
        if rule_type == "skip":
            allowed = []
        elif rule_type == "seen":
            allowed = ["user", "item", "ts", *TIME_ROLES]
        else:
            fields = TYPES_BY_NAME[rule_type].__struct_fields__
            allowed = [name for name in fields if name != "ripplerec_export"]
            allowed += [*ROLES_BY_TYPE.get(rule_type, ()), *TIME_ROLES]
        if key in _TYPE_ROLES:
            raise self._refusal(key, "a rule's `type` says what a message is: test this in `when`")
        if key not in allowed:
            advice = _advice(key, dict.fromkeys(["when", "type", *allowed]))
            raise self._refusal(key, f"a rule of the type {rule_type} has no such field{advice}")

    def _check_complete(self, event_type: str) -> None:
        """Refuse a rule that lacks a field of its event, or gives a part of a pair or a date."""
        given = self._written.keys() | ({"items"} if "item" in self._written else set())
        for field in msgspec.structs.fields(TYPES_BY_NAME[event_type]):
            if field.required and field.name not in given:
                raise self._refusal(field.name, f"it is missing, and `{event_type}` needs it")
        for together in (LENGTHS, DATE_PARTS):
            missing = [role for role in together if role not in given]
            if 0 < len(missing) < len(together):
                raise self._refusal(missing[0], f"give all or none of {', '.join(together)}")
        if "clock" in given and "ts" not in given:
            raise self._refusal("ts", "it is missing, and `clock` needs it for the date")
        if self._written.get("kind") in ("user", "item", "tag"):
            kind = self._written["kind"]
            raise self._refusal("kind", f"as JMESPath this names a field: write \"'{kind}'\"")

    def _compiled(self, key: str, written: object) -> Expression:
        """Return the function for a value of the table. A number or a boolean stands for itself."""
        if isinstance(written, bool | int | float) and key != "when":
            return lambda _: written
        if isinstance(written, dict) and key in _TABLES:
            parts = {name: self._compiled(f"{key}.{name}", part) for name, part in written.items()}
            return lambda message: {name: part(message) for name, part in parts.items()}
        if not isinstance(written, str):
            raise self._refusal(key, "it must be a JMESPath expression, as text in quotes")
        try:
            return compile_expression(written)
        except ValueError as error:
            raise self._refusal(key, str(error)) from None

    def _refusal(self, key: str, fault: str) -> SettingsError:
        return SettingsError(f"{self.label}, field `{key:.60}`: {fault}")


def _advice(word: str, choices: Collection[Any]) -> str:
    """Return the end of a message about a wrong word: the nearest of the `choices`, or all."""
    nearest = difflib.get_close_matches(word, list(choices), n=1, cutoff=0.7)
    return f": did you mean `{nearest[0]}`?" if nearest else f": choose from {', '.join(choices)}"
