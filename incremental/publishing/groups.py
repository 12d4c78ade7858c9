"""Names many records in few bytes, for a checkpoint or for the journal of writes."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from ...store.kernels.arrays import Array
from ...store.records.table import RecordType

EncodedGroups = list[tuple[list[str], bytes]]
"""Groups in a form that MessagePack can hold."""


class RecordGroup(NamedTuple):
    """The records that some nodes, or some numbers, have of each of some types."""

    record_types: tuple[RecordType, ...]
    members: Array
    """They are nodes if the types belong to nodes, and otherwise the records' numbers."""

    @classmethod
    def of(cls, record_type: RecordType, members: Collection[int | str]) -> "RecordGroup":
        """Return the group of some records of one type."""
        return cls((record_type,), np.fromiter(members, _dtype_of(record_type), len(members)))

    @property
    def is_of_nodes(self) -> bool:
        """Whether its members are nodes."""
        return bool(self.record_types[0].traits.kinds)


def encoded_groups(groups: Iterable[RecordGroup]) -> EncodedGroups:
    """Return the groups that have any member, as plain values."""
    return [
        ([each.name for each in types], members.astype(_dtype_of(types[0]), copy=False).tobytes())
        for types, members in groups
        if len(members)
    ]


def decoded_groups(encoded: EncodedGroups) -> list[RecordGroup]:
    """Return what `encoded_groups` was given."""
    groups = []
    for names, members in encoded:
        types = tuple(RecordType[name] for name in names)
        groups.append(RecordGroup(types, np.frombuffer(members, _dtype_of(types[0])).copy()))
    return groups


def _dtype_of(record_type: RecordType) -> str:
    return "<i4" if record_type.traits.kinds else "<u8"
