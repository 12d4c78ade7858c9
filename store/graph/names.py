"""The names of nodes."""

from ..fingerprints import fingerprint
from .schema import NOBODY


class Names:
    """Gives each user, item and tag a dense node id, which is private to this process."""

    def __init__(self) -> None:
        self.nodes: tuple[dict[str, int], ...] = ({}, {}, {})
        """For each kind, the node of each name."""
        self.by_node = [""]
        self.by_fingerprint: dict[int, int] | None = None
        """Kept only while something needs it, which a worker seldom does."""
        self._free: list[int] = []

    def __len__(self) -> int:
        """One more than the highest node id."""
        return len(self.by_node)

    def add(self, kind: int, name: str) -> tuple[int, int]:
        """The node and the fingerprint of a new name."""
        if self._free:
            node = self._free.pop()
            self.by_node[node] = name
        else:
            node = len(self.by_node)
            self.by_node.append(name)
        key = fingerprint(kind, name)
        self.nodes[kind][name] = node
        if self.by_fingerprint is not None:
            self.by_fingerprint[key] = node
        return node, key

    def restore(self, names: list[str], kinds: list[int]) -> None:
        """Take each node's name, which is empty for a free node."""
        self.by_node, self.by_fingerprint = names, None
        for node, (name, kind) in enumerate(zip(names, kinds, strict=False)):
            if name:
                self.nodes[kind][name] = node
            elif node != NOBODY:
                self._free.append(node)

    def release(self, kind: int, node: int) -> None:
        """Forget a name, and let another take its node."""
        assert node != NOBODY
        name, self.by_node[node] = self.by_node[node], ""
        del self.nodes[kind][name]
        if self.by_fingerprint is not None:
            self.by_fingerprint.pop(fingerprint(kind, name), None)
        self._free.append(node)
