"""What editors have said of topics: their names, and which are hidden."""

from collections.abc import Callable, Iterator

import msgspec

from .. import events as ev
from .catalogue import NEVER


class TopicEdit(msgspec.Struct, array_like=True, gc=False):
    """The `edit_topic` events of one id, in which each field keeps its latest value.

    On a tie the greater value stays, so the order of arrival does not matter. Checkpoints store the
    fields by position, so a new one goes to the end and has a default.
    """

    name: str = ""
    """It is empty if the topic is to have its own name."""
    named_at: float = NEVER
    hidden: bool = False
    hidden_at: float = NEVER
    """The time of the event that `hidden` comes from, whichever value it gave."""
    items: list[str] = []
    items_at: float = NEVER

    def apply(self, event: ev.EditTopic, time: float) -> None:
        """Take each field that an event gives, unless a later event has given it."""
        if event.name is not None:
            self.named_at, self.name = max((self.named_at, self.name), (time, event.name))
        if event.hidden is not None:
            self.hidden_at, self.hidden = max((self.hidden_at, self.hidden), (time, event.hidden))
        if event.items:
            self.items_at, self.items = max((self.items_at, self.items), (time, event.items))

    def events(self, topic: str) -> Iterator[tuple[float, ev.Event]]:
        """Yield the events that make this edit for a topic, each beside its time."""
        for time in sorted({self.named_at, self.hidden_at, self.items_at} - {NEVER}):
            event = ev.EditTopic(
                topic=topic,
                name=self.name if time == self.named_at else None,
                hidden=self.hidden if time == self.hidden_at else None,
                items=self.items if time == self.items_at else None,
            )
            yield time, event

    def event_times(self) -> tuple[float, ...]:
        """Return the time of each event that the edit remembers, and `NEVER` for those it lacks."""
        return self.named_at, self.hidden_at, self.items_at

    def move_event_times(self, moved: Callable[[float], float]) -> None:
        """Replace each of `event_times` with what a function gives for it."""
        self.named_at, self.hidden_at, self.items_at = map(moved, self.event_times())


class TopicEdits:
    """The edit of each topic that has one, by the id that its events gave."""

    def __init__(self) -> None:
        self.by_id: dict[str, TopicEdit] = {}
        self.version = 0
        """It changes whenever an edit may have."""

    def apply(self, event: ev.EditTopic, time: float) -> None:
        """Take in an event from `time`."""
        self.by_id.setdefault(event.topic, TopicEdit()).apply(event, time)
        self.version += 1

    def restore(self, saved: object) -> None:
        """Replace all edits with those of a checkpoint."""
        self.by_id = decoded_edits(saved)
        self.version += 1


def decoded_edits(saved: object) -> dict[str, TopicEdit]:
    """Return the edits in the value that a checkpoint has for `TopicEdits.by_id`."""
    return msgspec.convert(saved, dict[str, TopicEdit])
