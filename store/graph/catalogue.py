"""What `item` and `remove_item` events say about each item."""

import math

import msgspec

from ..events import Item

FIELDS = ("title", "description", "tags", "attributes")
NEVER = -math.inf


class Entry(msgspec.Struct, array_like=True, gc=False):
    """An item's entry. Each field keeps its latest value; on a tie, the one that arrived last."""

    title: str = ""
    description: str = ""
    tags: list[str] = []
    attributes: dict[str, str] = {}
    times: list[float] = msgspec.field(default_factory=lambda: [NEVER] * len(FIELDS))
    listed_at: float = NEVER
    removed_at: float = NEVER

    @property
    def listed(self) -> bool:
        return self.listed_at > NEVER

    @property
    def hidden(self) -> bool:
        return self.removed_at > NEVER and self.removed_at >= self.listed_at

    def update(self, event: Item, time: float) -> None:
        self.listed_at = max(self.listed_at, time)
        for i, field in enumerate(FIELDS):
            if (value := getattr(event, field)) is not None and time >= self.times[i]:
                setattr(self, field, value)
                self.times[i] = time
