"""Keeps apart the keys of namespaces whose names overlap.

`shop:item:user:ann` is the list of ann in the namespace `shop:item`, and that of the item
`user:ann` in `shop`. Only a public key can be read in two ways, since only it ends with an id. Such
a key belongs to whoever wrote it first, and its list names that namespace. Of a list that names
none, the private records tell whose it is.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import msgspec

from ..errors import RefusedError, SettingsError
from ..fingerprints import ITEM_KIND, USER_KIND, fingerprint
from ..records.keys import key_patterns
from ..records.table import Records, RecordType

__all__: list[str] = []

PUBLIC = (RecordType.USER_LIST, RecordType.ITEM_LIST, RecordType.TRENDING)
SIGNS_OF_USE = (RecordType.STATUS, RecordType.LEASE, RecordType.HEAD)
"""A namespace is in use if it has any of these."""
LIST_OPENING = b'{"items":'

_VERSION = re.compile(r"v\d+:")
_END_OF_NAMESPACE = re.compile(r"(?=:(?:(user|item):|(trending)\Z|v\d+:[a-z-]+(?::[0-9a-f]+)?\Z))")


class Reading(NamedTuple):
    """One way to take a key apart."""

    namespace: str
    part: RecordType | None
    """None for any private key."""
    name: str

    @property
    def companion(self) -> str:
        """The private key that is written together with this public one."""
        if self.part is RecordType.USER_LIST:
            return _key(self.namespace, RecordType.PROFILE, fingerprint(USER_KIND, self.name))
        if self.part is RecordType.ITEM_LIST:
            return _key(self.namespace, RecordType.RELATED, fingerprint(ITEM_KIND, self.name))
        return _key(self.namespace, RecordType.HEAD, 0)


class _Signed(msgspec.Struct):
    namespace: str = ""


class Overlaps:
    """Where no id and no namespace looks like part of a key, this asks nothing of Redis."""

    def __init__(
        self, namespace: str, get: Callable[[Sequence[str]], Sequence[bytes | None]]
    ) -> None:
        self._namespace = namespace
        self._patterns = key_patterns(namespace)
        self._get = get
        self._is_nested = bool(self._other_readings(self._patterns[RecordType.HEAD] % 0))
        self._signature = b',"namespace":%b}' % msgspec.json.encode(namespace)
        self.withheld: dict[str, str] = {}
        """The keys of our lists that another namespace has, each with that namespace."""

    @property
    def problems(self) -> list[str]:
        if not self.withheld:
            return []
        return [
            "the keys of some public lists belong to the namespace "
            f"{next(iter(self.withheld.values()))!r}, so those lists are not written: give one of "
            "the two a name that does not begin with the other's"
        ]

    def check(self) -> None:
        """Refuse the namespace if another's list stands where it must keep its own records."""
        keys = [self._patterns[part] % 0 for part in SIGNS_OF_USE] if self._is_nested else []
        for key, value in zip(keys, self._get(keys), strict=True):
            if value and value.startswith(LIST_OPENING):
                raise SettingsError(
                    f"the namespace {self._namespace!r} needs the key {key!r}, which holds a list "
                    f"of {self._other_readings(key)[0].namespace!r}: choose another namespace"
                )

    def own(self, part: RecordType, names: list[int | str]) -> list[int | str]:
        """Those of some stored keys that are not another namespace's."""
        if not self._may_overlap(part, names):
            return names
        keys = [self._patterns[part] % name for name in names]
        foreign = self._foreign({key: some for key in keys if (some := self._other_readings(key))})
        return [name for name, key in zip(names, keys, strict=True) if key not in foreign]

    def permitted(self, records: Records) -> Records:
        """Without what would delete or overwrite another's key, and with shared keys signed."""
        part, names, values = records
        if not self._may_overlap(part, names):
            return records
        stems = _stems(list(map(str, names)))
        others = {stem: self._other_readings(self._patterns[part] % stem) for stem in set(stems)}
        in_use = self._in_use({other.namespace for some in others.values() for other in some})
        if values:
            signature = self._signature
            values = [
                value[:-1] + signature if others[stem] and not value.endswith(signature) else value
                for stem, value in zip(stems, values, strict=True)
            ]
        records = Records(part, names, values)
        return self._without_foreign(records, in_use) if in_use or self.withheld else records

    def _without_foreign(self, records: Records, in_use: set[str]) -> Records:
        part, names, values = records
        keys = [self._patterns[part] % name for name in names]
        contested = {}
        for key in keys:
            self.withheld.pop(key, None)
            if rivals := [r for r in self._other_readings(key) if r.namespace in in_use]:
                contested[key] = rivals
        foreign = self._foreign(contested)
        if values:
            self.withheld |= foreign
        is_ours = [key not in foreign for key in keys]
        kept_values = values and list(compress(values, is_ours))
        return Records(part, list(compress(names, is_ours)), kept_values)

    def _may_overlap(self, part: RecordType, names: Sequence[int | str]) -> bool:
        """A quick test of all the keys at once, which most ids pass."""
        if part not in PUBLIC or self._is_nested or part is RecordType.TRENDING:
            return part in PUBLIC and self._is_nested
        ids = "".join(names)  # type: ignore[arg-type]
        return "user:" in ids or "item:" in ids or _may_end_as_a_key(ids)

    def _other_readings(self, key: str) -> list[Reading]:
        return [reading for reading in _readings(key) if reading.namespace != self._namespace]

    def _in_use(self, namespaces: set[str]) -> set[str]:
        signs = [(namespace, part) for namespace in namespaces for part in SIGNS_OF_USE]
        try:
            values = self._get([_key(namespace, part, 0) for namespace, part in signs])
        except RefusedError:  # Our user may read only our own keys.
            return namespaces
        return {
            namespace
            for (namespace, _), value in zip(signs, values, strict=True)
            if value and not value.startswith(LIST_OPENING)
        }

    def _foreign(self, shared: dict[str, list[Reading]]) -> dict[str, str]:
        """Those of some keys that are another namespace's, each with that namespace."""
        owners: dict[str, str] = {}
        unsigned: list[tuple[str, Reading]] = []
        for (key, others), value in zip(shared.items(), self._get(list(shared)), strict=True):
            if value and value.startswith(LIST_OPENING):
                if signer := _signer(value):
                    owners[key] = signer
                else:
                    unsigned += [(key, reading) for reading in _readings(key) if reading.part]
            elif private := [other for other in others if other.part is None]:
                owners[key] = private[0].namespace
        try:
            companions = self._get([reading.companion for _, reading in unsigned])
        except RefusedError:  # A user who may read only our keys takes all of them for ours.
            companions = [None] * len(unsigned)
        for (key, reading), companion in zip(unsigned, companions, strict=True):
            if companion and owners.get(key) != self._namespace:
                owners[key] = reading.namespace
        return {key: owner for key, owner in owners.items() if owner != self._namespace}


def _may_end_as_a_key(ids: str) -> bool:
    return "trending" in ids or (":" in ids and bool(_VERSION.search(ids)))


def _stems(ids: list[str]) -> list[str]:
    """For each id, the part that decides which other namespaces could have its key.

    Ids such as `user:1` and `user:2` share one, which spares reading each of their keys.
    """
    if _may_end_as_a_key("".join(ids)):
        return ids
    return [name[: name.rfind(":") + 1] for name in ids]


def _readings(key: str) -> Iterator[Reading]:
    for found in _END_OF_NAMESPACE.finditer(key, 1):
        namespace = key[: found.start()]
        if found[1]:
            part = RecordType.USER_LIST if found[1] == "user" else RecordType.ITEM_LIST
            yield Reading(namespace, part, key[found.end(1) + 1 :])
        else:
            yield Reading(namespace, RecordType.TRENDING if found[2] else None, "")


def _key(namespace: str, part: RecordType, name: int) -> str:
    return f"{namespace}:{part.traits.pattern % name}"


def _signer(value: bytes) -> str:
    try:
        return msgspec.json.decode(value, type=_Signed).namespace
    except msgspec.DecodeError:
        return ""
