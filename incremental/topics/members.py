"""The compact forms in which clusters and topics keep their members, and items their groups."""

from array import array
from collections.abc import Iterable, Sequence
from typing import Generic, TypeVar

Members = Sequence[int]
"""Distinct items in ascending order. It is never changed, so groups of the same items share one."""

Group = TypeVar("Group")


def members_of(items: Iterable[int]) -> Members:
    """Return some distinct items as `Members`, at 4 bytes each where a set takes about 100."""
    return array("i", sorted(items))


def without(members: Members, item: int) -> Members:
    """Return the members other than an item."""
    return members_of(member for member in members if member != item)


class Memberships(Generic[Group]):
    """The groups that each item is in, in the order in which it joined them.

    Each node takes 8 bytes. The items that are in one group alone share a tuple.
    """

    def __init__(self) -> None:
        self._groups: list[tuple[Group, ...]] = []

    def of(self, item: int) -> tuple[Group, ...]:
        """Return the groups of an item."""
        return self._groups[item] if item < len(self._groups) else ()

    def count(self, members: Members) -> dict[Group, int]:
        """Return how many of some items each group has, for the groups that have any."""
        groups = self._with_room(members)
        counts: dict[Group, int] = {}
        for item in members:
            for group in groups[item]:
                counts[group] = counts.get(group, 0) + 1
        return counts

    def add(self, group: Group, members: Members) -> list[int]:
        """Put some items in a group that they are not in, and return those that had none."""
        groups = self._with_room(members)
        alone = (group,)
        newcomers = [item for item in members if not groups[item]]
        for item in members:
            groups[item] += alone
        return newcomers

    def remove(self, group: Group, items: Iterable[int]) -> list[int]:
        """Take some items out of a group that they are in, and return those that now have none."""
        groups = self._groups
        leavers = []
        for item in items:
            held = groups[item]
            at = held.index(group)
            groups[item] = held[:at] + held[at + 1 :]
            if len(held) == 1:
                leavers.append(item)
        return leavers

    def _with_room(self, members: Members) -> list[tuple[Group, ...]]:
        if members and members[-1] >= len(self._groups):
            self._groups += [()] * (members[-1] + 1 - len(self._groups))
        return self._groups
