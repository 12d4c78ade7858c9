"""The kinds of node, and fingerprints: 64-bit ids of names, which are the same in every process."""

from hashlib import blake2b

__all__: list[str] = []

USER, ITEM, TAG = range(3)
"""These are the kinds of node. Their numbers are stored in checkpoints and in Redis."""
KIND_NAMES = ("user", "item", "tag")
"""This is what events and answers call each kind."""
KIND_BITS = 0b11
"""This mask selects the bits of a fingerprint that hold its kind."""


_HASHERS = tuple(blake2b(digest_size=8, person=name.encode()) for name in KIND_NAMES)


def attribute_fingerprint(name: str, value: str) -> int:
    """Return the fingerprint of an attribute of items, with its value.

    It is of the kind `TAG`. No real tag has it, since tags are folded to lower case.
    """
    return fingerprint(TAG, f"A{len(name)}:{name}{value}")


def fingerprint(kind: int, name: str) -> int:
    """Return 62 bits of a hash of a name, above two bits for its kind: `USER`, `ITEM` or `TAG`."""
    hasher = _HASHERS[kind].copy()
    hasher.update(name.encode("utf-8", "surrogatepass"))
    return (int.from_bytes(hasher.digest(), "little") & ~KIND_BITS) | kind
