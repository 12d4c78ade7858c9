"""What `item` and `remove_item` events say about each item."""

import math

import msgspec

from ..events import Item

FIELDS = ("title", "description", "tags", "attributes")
"""These fields of an `Item` event are kept, each with the time at which it was last given."""
NEVER = -math.inf
"""This is the time of what has not happened."""


class Entry(msgspec.Struct, array_like=True, gc=False):
    """An item's metadata. Each field keeps its latest value; on a tie, the one that came last."""

    title: str = ""
    description: str = ""
    tags: list[str] = []
    attributes: dict[str, str] = {}
    times: list[float] = msgspec.field(default_factory=lambda: [NEVER] * len(FIELDS))
    """The time of the event that each of `FIELDS` comes from."""
    listed_at: float = NEVER
    """The time of the latest `item` event."""
    removed_at: float = NEVER
    """The time of the latest `remove_item` event."""

    @property
    def listed(self) -> bool:
        """Whether there has been an `item` event, even if the item was removed afterwards."""
        return self.listed_at > NEVER

    @property
    def hidden(self) -> bool:
        """Whether the item has been removed, and not listed again later."""
        return self.removed_at > NEVER and self.removed_at >= self.listed_at

    def update(self, event: Item, time: float) -> None:
        """Take each field that an event from `time` gives, unless a later event has given it."""
        self.listed_at = max(self.listed_at, time)
        for i, field in enumerate(FIELDS):
            value = getattr(event, field)
            if value is not None and time >= self.times[i]:
                setattr(self, field, value)
                self.times[i] = time
