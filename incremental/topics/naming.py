"""Names a topic after the phrases and tags that are true of it, or after its leading titles."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ...store.graph.graph import Graph
from ...store.prose import in_words
from ..text.words import BRACKETED, Word, is_meaningful, phrases, without_brackets
from .term_index import MAX_CHARACTERS, TermIndex

SEPARATOR = " · "
MAX_LENGTH = 60
"""The most characters in each phrase of a name."""
MAX_TITLES = 30
"""How many titles are read to find how a term is written."""
CACHED_OCCURRENCES = 4096
"""A topic that has changed is named again from mostly the same titles, so this many are kept."""
MIN_SHARE = 0.5
"""A term can name a topic only if this share of the members have it."""
LEADERS = 10
LEADER_SHARE = 0.8
"""So must this share of the first `LEADERS` members, which are those that a row shows."""
MAX_EXAMPLES = 3
"""A name has at most this many titles."""
MAX_PAIR_LENGTH = 40
"""A name without phrases starts with two titles, unless they have more characters than this."""
MIN_LIFT = 2
"""It must also be this many times as common in the topic as outside it."""
RARE_LIFT = 50
"""A bigram of a title needs this lift, unless it is specific. A single word must be specific."""
COMMON_SHARE = 0.15
"""A word that more than this share of the catalogue has is trimmed from the ends of a phrase."""
SECOND_TERM_SHARE = 0.5
"""A second term needs this share of the first one's score."""
EXTENSION_SHARE = 0.75
"""A phrase takes in the next word when this share of its titles have the same one."""
SPECIFIC_SHARE = 0.1
"""A term is specific to a topic that has this share of the items with it."""

_INVERTED_ARTICLE = re.compile(r"(.+?), (The|An?|L[ae]|Les|Il|El|L[ao]s|Der|Die|Das)(:.*)?")
"""Catalogues that sort by title often write "Matrix, The"."""


class Occurrence(NamedTuple):
    """Where a title has a term: as `words[start:stop]`, among the words of one of its phrases."""

    title: str
    words: list[Word]
    start: int
    stop: int


class Description(NamedTuple):
    """The terms that are true of a topic."""

    phrases: list[str]
    """Up to two terms, as they are written."""
    typical_titles: list[str]
    """The titles of the members that have the first, best first."""
    is_specific: bool
    """Whether the terms single half of the members out, so that they need no example."""


def candidate_names(
    graph: Graph, members: Sequence[int], term_index: TermIndex, edited_name: str
) -> list[str]:
    """Return the names that a topic may have, the shortest first. Without text they are ids.

    Args:
        graph: The graph, which has the titles.
        members: The topic's items, best first.
        term_index: The terms of the whole catalogue.
        edited_name: The name that an editor has given it, or an empty string.
    """
    titles = [entry.title if entry else "" for entry in map(graph.catalogue.get, members)]
    if edited_name:
        examples = _distinct_examples(titles[:LEADERS], term_index)
        return [edited_name, *(f"{edited_name}, like {example}" for example in examples)]
    has_text = any(titles) or not term_index.terms.keys().isdisjoint(members)
    if has_text and (names := _true_names(members, titles, term_index)):
        return names
    ids = [graph.names[member] for member in members[:MAX_EXAMPLES]]
    return [_listed(ids[:count]) for count in range(1, len(ids) + 1)]


def _true_names(members: Sequence[int], titles: Sequence[str], term_index: TermIndex) -> list[str]:
    """Return names from a topic's text.

    A name has up to two distinctive phrases. Where those do not single the members out, it has a
    title as an example, as in "Horror, like Zombie". Without phrases it has the leading titles.
    """
    chosen, typical_titles, is_specific = _describe(members, titles, term_index)
    leading_titles = (typical_titles or titles)[:LEADERS]
    examples = _distinct_examples(leading_titles, term_index)
    names = [SEPARATOR.join(chosen)] if chosen and (is_specific or not examples) else []
    has_room_for_two = not chosen and len(" ".join(examples[:2])) <= MAX_PAIR_LENGTH
    fewest = min(2, len(examples)) if has_room_for_two else 1
    for count in range(max(1, fewest), len(examples) + 1):
        listed = _listed(examples[:count])
        others = [text for text in chosen if text.casefold() not in listed.casefold()]
        names.append(f"{SEPARATOR.join(others)}, like {listed}" if others else f"Like {listed}")
    return names


def _distinct_examples(titles: Sequence[str], term_index: TermIndex) -> list[str]:
    """Return up to `MAX_EXAMPLES` of some titles as a name has them, none twice."""
    examples: dict[str, str] = {}
    for title in filter(str.strip, titles):
        example = _example(title, term_index)
        examples.setdefault(example.casefold(), example)
        if len(examples) == MAX_EXAMPLES:
            break
    return list(examples.values())


def _listed(texts: Sequence[str]) -> str:
    """Return some texts as "a, b and c", in quotation marks if that could be misread."""
    if len(texts) > 1 and any(", " in text or " and " in text for text in texts):
        texts = [f"“{text}”" for text in texts]
    return in_words(texts)


def _describe(members: Sequence[int], titles: Sequence[str], term_index: TermIndex) -> Description:
    leaders = members[:LEADERS]
    chosen: list[str] = []
    best_score = 0.0
    singled_out: set[int] = set()
    typical_titles: list[str] = []
    for score, term, count in term_index.distinctive(members, max(2, MIN_SHARE * len(members))):
        if score < SECOND_TERM_SHARE * best_score or len(chosen) == 2:
            break
        items_with_term = term_index.items_with(term, members)
        if len(items_with_term.intersection(leaders)) < LEADER_SHARE * len(leaders):
            continue
        repeats_chosen_term = 2 * len(items_with_term & singled_out) > count
        if repeats_chosen_term or not _can_name(term, count, len(members), term_index):
            continue
        titles_with_term = [
            title for item, title in zip(members, titles, strict=True) if item in items_with_term
        ]
        text = _as_written(term, titles_with_term[:MAX_TITLES], len(members), term_index)
        if text and _words(text).isdisjoint(_words(" ".join(chosen))):
            chosen.append(_shortened(text))
            best_score = max(best_score, score)
            typical_titles = typical_titles or titles_with_term
            if _is_specific(term, count, term_index):
                singled_out |= items_with_term
    return Description(chosen, typical_titles, 2 * len(singled_out) >= len(members))


def _can_name(term: str, count: int, size: int, term_index: TermIndex) -> bool:
    """Return whether a term that `count` of a topic's `size` members have says enough about it."""
    lift = term_index.lift(term, count, size)
    is_bigram = " " in term
    if lift < MIN_LIFT:
        return False
    if term_index.is_tag(term) or (is_bigram and lift >= RARE_LIFT):
        return True
    may_be_chance = count <= 2 and not is_bigram and term_index.frequency(term) > 6
    return _is_specific(term, count, term_index) and not may_be_chance


def _is_specific(term: str, count: int, term_index: TermIndex) -> bool:
    return count >= SPECIFIC_SHARE * term_index.frequency(term)


def _example(title: str, term_index: TermIndex) -> str:
    """Return a title without its brackets, or the common words that it ends in."""
    title = without_brackets(title[:MAX_CHARACTERS])
    if inverted := _INVERTED_ARTICLE.fullmatch(title):
        title = inverted.expand(r"\2 \1\3")
    words = [word for phrase in phrases(title) for word in phrase.words]
    common_frequency = COMMON_SHARE * len(term_index.terms)
    count = len(words)
    while len(words) > 1 and term_index.frequency(words[-1].folded) > common_frequency:
        if term_index.is_tag(words[-1].folded):  # It is common as a genre, and not in titles.
            break
        words.pop()
    if len(words) < count:
        title = title[: words[-1].stop]
    return _shortened(title)


def _as_written(term: str, titles: list[str], size: int, term_index: TermIndex) -> str:
    """Return the whole phrase around a term as the titles spell it, or "" if it says nothing.

    Args:
        term: The term.
        titles: Titles of members that have the term, best first.
        size: The number of the topic's members.
        term_index: The terms of the whole catalogue.
    """
    occurrences = [
        occurrence for title in titles if (occurrence := _find(term, title[:MAX_CHARACTERS]))
    ]
    if 2 * len(occurrences) <= len(titles):  # a tag, or from descriptions
        return "" if term[0] == BRACKETED else term[0].upper() + term[1:]
    share = len(occurrences) / len(titles)
    min_agreeing = max(2, EXTENSION_SHARE * share * len(titles))
    for step in (-1, 1):
        while len(longer := _extended(occurrences, step)) >= min_agreeing:
            occurrences = longer
    title, words, start, stop = occurrences[0]

    def is_filler(word: Word) -> bool:
        lift = term_index.lift(word.folded, len(occurrences), size)
        is_minor = title[word.start].islower() and not title.islower() and lift < 10 * MIN_LIFT
        uses = term_index.frequency(word.folded) + term_index.frequency(BRACKETED + word.folded)
        is_common = uses - len(occurrences) > COMMON_SHARE * (len(term_index.terms) + size)
        return not word.unspaced and (is_minor or is_common)

    while stop - start > 1 and is_filler(words[stop - 1]):
        stop -= 1
    while stop - start > 1 and is_filler(words[start]):
        start += 1
    text = title[words[start].start : words[stop - 1].stop]
    is_boilerplate = term[0] == BRACKETED and len(occurrences) < term_index.frequency(term) / 2
    return text if is_meaningful(text) and not is_boilerplate else ""


@lru_cache(CACHED_OCCURRENCES)
def _find(term: str, title: str) -> Occurrence | None:
    for phrase in phrases(title):
        for other, start, stop in phrase.terms():
            if other == term:
                return Occurrence(title, phrase.words, start, stop)
    return None


def _extended(occurrences: list[Occurrence], step: int) -> list[Occurrence]:
    """Return the occurrences that have the commonest next word on one side, with that word.

    The side is the left for a `step` of -1, and the right for 1.
    """

    def next_word(occurrence: Occurrence) -> str | None:
        index = occurrence.start - 1 if step < 0 else occurrence.stop
        return occurrence.words[index].folded if 0 <= index < len(occurrence.words) else None

    word, _ = Counter(map(next_word, occurrences)).most_common(1)[0]
    return [
        occurrence._replace(
            start=occurrence.start + min(step, 0), stop=occurrence.stop + max(step, 0)
        )
        for occurrence in occurrences
        if word and next_word(occurrence) == word
    ]


def _words(text: str) -> set[str]:
    return {word.folded for phrase in phrases(text) for word in phrase.words}


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= MAX_LENGTH else text[: MAX_LENGTH - 1].rsplit(" ", 1)[0] + "…"
