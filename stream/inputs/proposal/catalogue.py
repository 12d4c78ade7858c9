"""Proposes the rules for messages that describe items."""

from ....store.attributes import normal_attribute
from ....store.events import ITEM_TIMES, Item
from ...files.columns import USUAL_NAMES, folded
from ..presets.debezium_rows import as_flag, hides
from .draft import Draft, listed
from .field_roles import find_entry_id, find_time
from .sample import MessageSample, SampledField, literal

__all__: list[str] = []

_ROLES = ("title", "description", "tags", "language", *ITEM_TIMES)
_CHANGE_TIMES = ["updatedat", "modifiedat", "lastmodified", "ts", "tsms", "timestamp", "eventtime"]
"""A time such as `created_at` is the same in each change of an item, so it cannot order them."""
_OPERATIONS = ["op", "operation", *USUAL_NAMES["type"]]
_DELETIONS = ("delete", "deleted", "remove", "removed", "removeitem", "unpublished")
_MAX_ATTRIBUTES = 50


def catalogue_draft(sample: MessageSample) -> Draft | None:
    """Return an input for a catalogue, or None if the messages have no id with a description."""
    entry_id = find_entry_id(sample)
    if entry_id is None:
        return None
    found = _described_by(sample, entry_id)
    if not found.keys() - {"language"}:
        return None
    changed_at = [field for field in sample.named(_CHANGE_TIMES) if field not in found.values()]
    time, date_order = find_time(changed_at)
    common: dict[str, object] = {"item": entry_id.expression} | time.fields
    removals = {field: when for field in sample.fields if (when := _removal(field, entry_id))}
    rules = [Draft({"when": when, "type": "remove_item"} | common) for when in removals.values()]
    entry = {"type": "item"} | common | {role: field.expression for role, field in found.items()}
    if len(entry_id.values) < len(sample.messages):
        entry = {"when": entry_id.expression} | entry
    attributes = {
        field.path[-1]: field.expression
        for field in sample.fields
        if field.path[:-1] == entry_id.path[:-1]
        and field not in (entry_id, *found.values(), *changed_at, *removals)
        and field.path[-1].isprintable()
        and field.mostly(lambda value: normal_attribute(value) is not None)
    }
    notes = [f"This is a catalogue. The item is {entry_id.expression}.", time.note]
    notes += [f"Its `{role}` is {field.expression}." for role, field in found.items()]
    if removals:
        notes.append(f"It is removed by {listed(field.expression for field in removals)}.")
    if attributes:
        entry["set_attributes"] = dict(list(attributes.items())[:_MAX_ATTRIBUTES])
        notes.append("Its other fields are attributes. A message that lacks one deletes it.")
    return Draft({"date_order": date_order}, notes, [*rules, Draft(entry)])


def _described_by(sample: MessageSample, entry_id: SampledField) -> dict[str, SampledField]:
    """Return the field for each role of an entry, which is the nearest to the entry's id."""
    parent = entry_id.path[:-1]
    rule: dict[str, object] = {"type": "item", "item": 1}
    found: dict[str, SampledField] = {}
    for role in _ROLES:
        for field in sorted(sample.named(USUAL_NAMES[role]), key=lambda field: len(field.path)):
            # A `name` in a nested object is that of the object, such as the author.
            is_near = field.path[: len(parent)] == parent and (
                field.names[0] != "name" or field.path[:-1] == parent
            )
            is_free = field is not entry_id and field not in found.values()
            if is_near and is_free and field.reads_as(role, rule, _is_readable):
                found[role] = field
                break
    return found


def _is_readable(entry: Item) -> bool:
    return not entry.unreadable_fields()


def _removal(field: SampledField, entry_id: SampledField) -> str | None:
    """Return the condition under which a field removes the item, if there is one."""
    if len(field.path) > len(entry_id.path):
        return None
    name = field.path[-1]
    if hides(name, "2024-01-01"):  # It is a time, such as `deleted_at`.
        return field.expression
    seen = [value for value in field.values.values() if isinstance(value, str | int)]
    if field.names[0] in _OPERATIONS:
        removing = [word for word in seen if folded(str(word)).endswith(_DELETIONS)]
    elif field.mostly(lambda value: as_flag(value) is not None):
        removing = [value for value in (True, False, *seen) if hides(name, value)]
    else:
        return None
    values = list(dict.fromkeys(removing))  # `contains` takes 1 for true, as Python does.
    return f"contains({literal(values)}, {field.expression})" if values else None
