"""Keeps the names of topics apart."""

from collections.abc import Mapping, Sequence

from ...store.normalisation import folded
from ...store.topic_ids import id_text
from .editing import EditedTopics
from .merging import Merger

SPARE_NAMES = 100
"""The names of ended topics are dropped once they outnumber the topics by this many."""


class UniqueNames:
    """The name that each topic was last given. Names that differ only in case count as one.

    Args:
        merger: The topics. It is told of those that must be published under another name.
        edited: The editors' names, which take a name from a topic that has found it by itself.
    """

    def __init__(self, merger: Merger, edited: EditedTopics) -> None:
        self._merger = merger
        self._edited = edited
        self._names: dict[int, str] = {}
        self._holders: dict[str, int] = {}
        """The topic of each name, by its folded form."""

    @property
    def saved(self) -> Mapping[int, str]:
        """The names by topic, as a checkpoint holds them."""
        return self._names

    def restore(self, names: Mapping[int, str]) -> None:
        """Replace all names with some that are distinct."""
        self._names = dict(names)
        self._holders = {folded(name): topic_id for topic_id, name in names.items()}

    def choose(self, topic_id: int, candidates: Sequence[str]) -> str:
        """Give a topic a name that no other has, and return it.

        A topic keeps its name while that is among the candidates. Else it gets the first free one.

        Args:
            topic_id: The topic.
            candidates: Its true names, best first.
        """
        current = self._names.get(topic_id)
        last_resort = f"{candidates[-1]} ({id_text(topic_id)})"
        options = [*candidates, last_resort]
        if current in options and not self._edited.of(topic_id).name:
            return current
        name = next((each for each in options if self._is_free_for(topic_id, each)), last_resort)
        if name != current:
            self._give(topic_id, name)
        return name

    def _is_free_for(self, topic_id: int, name: str) -> bool:
        holder = self._holders.get(folded(name), topic_id)
        if holder == topic_id or not self._merger.has(holder):
            return True
        holder_is_entitled = folded(self._edited.of(holder).name) == folded(name)
        return name == self._edited.of(topic_id).name and not holder_is_entitled

    def _give(self, topic_id: int, name: str) -> None:
        """Move a name to a topic. Any topic that this leaves published wrongly has changed."""
        for loser in (topic_id, self._holders.get(folded(name), topic_id)):
            if (old_name := self._names.pop(loser, None)) is not None:
                del self._holders[folded(old_name)]
                self._merger.changed_topics.add(loser)
        self._names[topic_id] = name
        self._holders[folded(name)] = topic_id
        if len(self._names) > 2 * len(self._merger.by_id) + SPARE_NAMES:
            self.restore({key: text for key, text in self._names.items() if self._merger.has(key)})
