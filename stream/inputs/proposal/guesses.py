"""Decides what a topic holds: the messages of a preset, what users did, or a catalogue."""

from collections.abc import Iterator, Sequence
from itertools import islice

from ...files.columns import USUAL_NAMES
from ...files.type_words import meaning_of
from ..presets import recognised_preset
from .activity import activity_draft, find_event_names
from .catalogue import catalogue_draft
from .draft import Draft, listed
from .field_roles import find_item, find_shown_items, find_user
from .sample import MessageSample

__all__: list[str] = []

_PRESET_NOTES = {
    "segment": "These are Segment's video events.",
    "snowplow": "These are Snowplow's enriched events. The preset reads those of media players.",
    "debezium": "These are Debezium's change records, and their table is taken for the catalogue.",
}
_ABOUT_ITEMS = ("item", "remove_item", "block_item", "unblock_item")
_MAX_BATCH_FIELDS = 5
"""So many lists of objects are tried as the batch that a message holds."""
_MAX_ELEMENTS = 1000


def draft_for(messages: Sequence[object]) -> Draft:
    """Return the input for some messages. If nothing can be guessed, it skips them all."""
    whole = MessageSample(each for message in messages for each in _as_list(message))
    samples = {"": whole} | dict(_batches(whole))
    for propose in (_by_preset, _as_activity, _as_catalogue):
        for each, sample in samples.items():
            if draft := propose(sample):
                if each:
                    draft.fields = {"each": each} | draft.fields
                    draft.notes.insert(0, f"A message is a batch, whose elements are in {each}.")
                return draft
    return _placeholder(whole)


def _by_preset(sample: MessageSample) -> Draft | None:
    name = recognised_preset(sample.messages)
    if name == "debezium" and _as_activity(sample) and not sample.named(USUAL_NAMES["title"]):
        return None  # The table is one of views or likes.
    return Draft({"preset": name}, [_PRESET_NOTES[name]]) if name else None


def _as_activity(sample: MessageSample) -> Draft | None:
    user = find_user(sample)
    item = find_item(sample)
    if user and item is None and (shown := find_shown_items(sample)) and find_event_names(sample):
        # Only impressions can have a rule, since no message has a single item.
        item = shown._replace(messages=frozenset())
    draft = activity_draft(sample, user, item) if user and item else None
    return draft if draft and draft.rules else None


def _as_catalogue(sample: MessageSample) -> Draft | None:
    names = find_event_names(sample)
    if names and names.mostly(lambda name: meaning_of(str(name)) not in (None, *_ABOUT_ITEMS)):
        return None  # These are what users did, though no user was found.
    return catalogue_draft(sample)


def _placeholder(sample: MessageSample) -> Draft:
    """Return an input that skips every message, and says what is missing for a rule."""
    guesses = {"user": find_user(sample), "item": find_item(sample)}
    missing = [role for role, guess in guesses.items() if guess is None]
    if not sample.messages:
        notes = ["There is no message with fields, so no rule is proposed."]
    else:
        notes = [guess.note for guess in guesses.values() if guess]
        notes += [f"No field was found for the {role}." for role in missing]
        if not missing:
            notes.append("No event with a known name has both.")
        notes.append(f"The fields are: {listed(field.expression for field in sample.fields)}")
    advice = 'This skips every message. Write type = "watch", and name the `user` and the `item`.'
    return Draft({}, notes, [Draft({"type": "skip"}, [advice])])


def _batches(whole: MessageSample) -> Iterator[tuple[str, MessageSample]]:
    """Yield the expression of each list of objects, and what the rules see with it as `each`."""
    lists = [
        field
        for field in whole.fields
        if field.mostly(lambda value: isinstance(value, list))
        and any(
            isinstance(each, dict) for value in field.values.values() for each in _as_list(value)
        )
    ]
    for field in lists[:_MAX_BATCH_FIELDS]:
        elements = (
            whole.messages[index] | element
            for index, value in field.values.items()
            for element in _as_list(value)
            if isinstance(element, dict)
        )
        yield field.expression, MessageSample(islice(elements, _MAX_ELEMENTS))


def _as_list(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]
