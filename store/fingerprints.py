"""Names of fixed size for users, items and tags, which are the same in every process."""

from hashlib import blake2b

__all__: list[str] = []

KIND_BITS = 3
"""The low bits of a fingerprint hold its kind: 0 for a user, 1 for an item and 2 for a tag."""
USER_KIND, ITEM_KIND, TAG_KIND = range(3)

KIND_NAMES = ("user", "item", "tag")
_PERSONS = tuple(name.encode() for name in KIND_NAMES)


def attribute_fingerprint(name: str, value: str) -> int:
    """Tags are folded to lower case, so none has this one."""
    return fingerprint(TAG_KIND, f"A{len(name)}:{name}{value}")


def fingerprint(kind: int, name: str) -> int:
    """62 bits of a hash of the name, and its kind."""
    text = name.encode(errors="surrogatepass")
    digest = blake2b(text, digest_size=8, person=_PERSONS[kind]).digest()
    return int.from_bytes(digest, "little") & ~KIND_BITS | kind
