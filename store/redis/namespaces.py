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
from ..fingerprints import ITEM, USER, fingerprint
from ..records.keys import key_patterns
from ..records.table import PUBLIC_LIST_TYPES, STEM, Naming, Records, RecordType

__all__: list[str] = []

SIGNS_OF_USE = [record_type for record_type in RecordType if record_type.traits.is_sign_of_use]
"""A namespace is in use if it has any of these."""
LIST_OPENING = b'{"items":'
"""Every public list begins with this, and no private record does."""

_VERSION = re.compile(r"v\d+:")
_PUBLIC_TYPES = {
    record_type.traits.stem: record_type
    for record_type in RecordType
    if record_type.traits.is_public
}
_ID_STEMS = [record_type.traits.stem for record_type in PUBLIC_LIST_TYPES.values()]
_SINGLE_STEMS = [stem for stem in _PUBLIC_TYPES if stem not in _ID_STEMS]
_END_OF_NAMESPACE = re.compile(
    rf"(?=:(?:(?P<with_id>{'|'.join(_ID_STEMS)}):"
    rf"|(?P<single>{'|'.join(_SINGLE_STEMS)})\Z"
    rf"|v\d+:{STEM}(?::[0-9a-f]+)?\Z))"
)


class KeyParse(NamedTuple):
    """One way to take a key apart into a namespace, a type and a name."""

    namespace: str
    record_type: RecordType | None
    """It is None for any private key."""
    name: str
    """The id of the user or the item, in the key of a list that has one."""

    @property
    def companion(self) -> str:
        """The private key that is written together with this public one."""
        if self.record_type is RecordType.USER_LIST:
            return _key(self.namespace, RecordType.PROFILE, fingerprint(USER, self.name))
        if self.record_type is RecordType.ITEM_LIST:
            return _key(self.namespace, RecordType.RELATED, fingerprint(ITEM, self.name))
        return _key(self.namespace, RecordType.HEAD, 0)


class _Signed(msgspec.Struct):
    """The field with which a list names its namespace, if its key can be read in two ways."""

    namespace: str = ""


class Overlaps:
    """Tells one namespace's keys from those of others, for a writer and for a scan.

    Where no id and no namespace looks like part of a key, it asks nothing of Redis.

    Args:
        namespace: Our namespace.
        get: Returns the stored value of each of some whole keys.
    """

    def __init__(
        self, namespace: str, get: Callable[[Sequence[str]], Sequence[bytes | None]]
    ) -> None:
        self._namespace = namespace
        self._patterns = key_patterns(namespace)
        self._get = get
        self._is_nested = bool(self._other_parses(self._patterns[RecordType.HEAD] % 0))
        self._signature = b',"namespace":%b}' % msgspec.json.encode(namespace)
        self.withheld: dict[str, str] = {}
        """The keys of our lists that another namespace has, each with that namespace."""

    @property
    def problems(self) -> list[str]:
        """A line for the status while any of our lists is withheld."""
        if not self.withheld:
            return []
        return [
            "the keys of some public lists belong to the namespace "
            f"{next(iter(self.withheld.values()))!r}, so those lists are not written: give one of "
            "the two a name that does not begin with the other's"
        ]

    def check(self) -> None:
        """Raise `SettingsError` if another namespace's list stands where we must keep a record."""
        needed = SIGNS_OF_USE if self._is_nested else []
        keys = [self._patterns[record_type] % 0 for record_type in needed]
        for key, value in zip(keys, self._get(keys), strict=True):
            if value and value.startswith(LIST_OPENING):
                raise SettingsError(
                    f"the namespace {self._namespace!r} needs the key {key!r}, which holds a list "
                    f"of {self._other_parses(key)[0].namespace!r}: choose another namespace"
                )

    def own(self, record_type: RecordType, names: list[int | str]) -> list[int | str]:
        """Return those names of stored records of one type whose keys are no other namespace's."""
        if not self._may_overlap(record_type, names):
            return names
        keys = [self._patterns[record_type] % name for name in names]
        foreign = self._foreign(
            {key: others for key in keys if (others := self._other_parses(key))}
        )
        return [name for name, key in zip(names, keys, strict=True) if key not in foreign]

    def permitted(self, records: Records) -> Records:
        """Return some records without those that would delete or overwrite another's key.

        A list whose key can be read in two ways is signed with the name of our namespace.
        """
        record_type, names, values = records
        if not self._may_overlap(record_type, names):
            return records
        pattern = self._patterns[record_type]
        prefixes = _deciding_prefixes(list(map(str, names)))
        others = {prefix: self._other_parses(pattern % prefix) for prefix in set(prefixes)}
        in_use = self._in_use({other.namespace for parses in others.values() for other in parses})
        if values:
            signature = self._signature
            values = [
                value[:-1] + signature
                if others[prefix] and not value.endswith(signature)
                else value
                for prefix, value in zip(prefixes, values, strict=True)
            ]
        records = Records(record_type, names, values)
        return self._without_foreign(records, in_use) if in_use or self.withheld else records

    def _without_foreign(self, records: Records, in_use: set[str]) -> Records:
        """Leave out the keys that any of some namespaces has, and note the lists so withheld."""
        record_type, names, values = records
        keys = [self._patterns[record_type] % name for name in names]
        contested = {}
        for key in keys:
            self.withheld.pop(key, None)
            if rivals := [other for other in self._other_parses(key) if other.namespace in in_use]:
                contested[key] = rivals
        foreign = self._foreign(contested)
        if values:
            self.withheld |= foreign
        is_ours = [key not in foreign for key in keys]
        kept_values = values and list(compress(values, is_ours))
        return Records(record_type, list(compress(names, is_ours)), kept_values)

    def _may_overlap(self, record_type: RecordType, names: Sequence[int | str]) -> bool:
        """Return whether any of some keys may be read in two ways. It tests them all at once."""
        if self._is_nested or record_type.traits.naming is not Naming.ID:
            return self._is_nested and record_type.traits.is_public
        ids = "".join(names)  # type: ignore[arg-type]
        return any(f"{stem}:" in ids for stem in _ID_STEMS) or _may_end_as_a_key(ids)

    def _other_parses(self, key: str) -> list[KeyParse]:
        return [parse for parse in _parses(key) if parse.namespace != self._namespace]

    def _in_use(self, namespaces: set[str]) -> set[str]:
        """Return those of some namespaces that are in use, or that we may not look into."""
        signs = [
            (namespace, record_type) for namespace in namespaces for record_type in SIGNS_OF_USE
        ]
        try:
            values = self._get(
                [_key(namespace, record_type, 0) for namespace, record_type in signs]
            )
        except RefusedError:  # Our user may read only our own keys.
            return namespaces
        return {
            namespace
            for (namespace, _), value in zip(signs, values, strict=True)
            if value and not value.startswith(LIST_OPENING)
        }

    def _foreign(self, shared: dict[str, list[KeyParse]]) -> dict[str, str]:
        """Return the owner of each key that is another's, given the other parses of some keys."""
        owners: dict[str, str] = {}
        unsigned: list[tuple[str, KeyParse]] = []
        for (key, others), value in zip(shared.items(), self._get(list(shared)), strict=True):
            if value and value.startswith(LIST_OPENING):
                if signer := _signer(value):
                    owners[key] = signer
                else:
                    unsigned += [(key, parse) for parse in _parses(key) if parse.record_type]
            elif private := [other for other in others if other.record_type is None]:
                owners[key] = private[0].namespace
        try:
            companions = self._get([parse.companion for _, parse in unsigned])
        except RefusedError:  # A user who may read only our keys takes all of them for ours.
            companions = [None] * len(unsigned)
        for (key, parse), companion in zip(unsigned, companions, strict=True):
            if companion and owners.get(key) != self._namespace:
                owners[key] = parse.namespace
        return {key: owner for key, owner in owners.items() if owner != self._namespace}


def _may_end_as_a_key(ids: str) -> bool:
    """Return whether any of some joined ids may end as a private or a single record's key does."""
    if any(stem in ids for stem in _SINGLE_STEMS):
        return True
    return ":" in ids and bool(_VERSION.search(ids))


def _deciding_prefixes(ids: list[str]) -> list[str]:
    """Return for each id the part that decides which other namespaces could have its key.

    Ids such as `user:1` and `user:2` share one, which spares reading each of their keys.
    """
    if _may_end_as_a_key("".join(ids)):
        return ids
    return [name[: name.rfind(":") + 1] for name in ids]


def _parses(key: str) -> Iterator[KeyParse]:
    """Yield each way to take a whole key apart, that with the shortest namespace first."""
    for match in _END_OF_NAMESPACE.finditer(key, 1):
        namespace = key[: match.start()]
        if stem := match["with_id"]:
            yield KeyParse(namespace, _PUBLIC_TYPES[stem], key[match.end("with_id") + 1 :])
        else:
            yield KeyParse(namespace, _PUBLIC_TYPES.get(match["single"]), "")


def _key(namespace: str, record_type: RecordType, name: int) -> str:
    return f"{namespace}:{record_type.traits.pattern % name}"


def _signer(value: bytes) -> str:
    """Return the namespace that a stored list names, or "" if it names none."""
    try:
        return msgspec.json.decode(value, type=_Signed).namespace
    except msgspec.DecodeError:
        return ""
