"""Says which of a list's rules have moved an item, or have kept it out."""

from collections.abc import Iterator
from typing import NamedTuple

from ..filters.conditions import AVAILABLE, name_of_column
from .arrange import Arrangement
from .lists import ScoredList
from .passed_over import discount
from .score import discounted_counts

__all__: list[str] = []


class RuleEffect(NamedTuple):
    """What one rule has done to an item."""

    rule: str
    """The keyword, with the part of its value that applies."""
    effect: str
    factor: float = 1.0
    """What the rule has multiplied the item's score by."""

    @property
    def sentence(self) -> str:
        """The rule and its effect, for a person to read."""
        if self.effect.startswith("it "):
            return f"{self.effect.capitalize()}."
        return f"The rule `{self.rule}` {self.effect}."


def effects_on_listed(
    scored: ScoredList, arrangement: Arrangement, item: int
) -> Iterator[RuleEffect]:
    """Yield the rules but pins that have let an item into a list, or have moved it there."""
    context = scored.context
    rules = scored.rules
    if item in context.recent.seen or item in context.profile.history["key"].tolist():
        yield RuleEffect("repeats", "lets it come back")
    if (factor := discount(discounted_counts(context).get(item, 0.0))) < 1:
        effect = f"it was shown and passed over, which multiplies its score by {factor:.2g}"
        yield RuleEffect("impressions", effect, factor)
    if context.rules.boosts:
        (position,) = rules.positions([item])
        for (named, factor), (selection, _) in zip(context.rules.boosts, rules.boosts, strict=True):
            if selection.passes[position] and factor != 1:
                effect = f"multiplies its score by {factor:g}"
                yield RuleEffect(f"boost: {named.text}", effect, factor)
    if item not in arrangement.pinned:
        unpinned = [key for key in arrangement.keys if key not in arrangement.pinned]
        place = unpinned.index(item)
        columns = (column for _, column, before in arrangement.capped if before <= place)
        for column in dict.fromkeys(columns):
            yield RuleEffect(_cap(scored, column), "leaves out items that would come before it")


def effects_on_unlisted(
    scored: ScoredList, arrangement: Arrangement, item: int
) -> Iterator[RuleEffect]:
    """Yield the filters, the window and the cap that keep an item out of a list."""
    context = scored.context
    rules = scored.rules
    if rules.selection is not None and (position := rules.positions([item])[0]) >= 0:
        for named in context.rules.filters:
            if not rules.matching(named).passes[position]:
                yield RuleEffect(f"where: {named.text}", "leaves it out")
        if context.snapshot.head.has_windows and not rules.select(AVAILABLE).passes[position]:
            yield RuleEffect("availability", "it is outside its window, or not in the catalogue")
    for capped, column, _ in arrangement.capped:
        if capped == item:
            yield RuleEffect(_cap(scored, column), "leaves it out")


def _cap(scored: ScoredList, column: str) -> str:
    return f"at_most: {name_of_column(column)} = {scored.context.rules.caps[column]}"
