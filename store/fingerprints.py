"""Names of fixed size for users, items and tags, which are the same in every process."""

from hashlib import blake2b

__all__: list[str] = []

KIND_BITS = 3
"""The low bits of a fingerprint hold its kind: 0 for a user, 1 for an item and 2 for a tag."""
USER_KIND, ITEM_KIND, TAG_KIND = range(3)

KIND_NAMES = ("user", "item", "tag")
_HASHERS = tuple(blake2b(digest_size=8, person=name.encode()) for name in KIND_NAMES)


def attribute_fingerprint(name: str, value: str) -> int:
    """Tags are folded to lower case, so none has this one."""
    return fingerprint(TAG_KIND, f"A{len(name)}:{name}{value}")


def fingerprint(kind: int, name: str) -> int:
    """62 bits of a hash of the name, and its kind."""
    hasher = _HASHERS[kind].copy()
    hasher.update(name.encode("utf-8", "surrogatepass"))
    return int.from_bytes(hasher.digest(), "little") & ~KIND_BITS | kind
