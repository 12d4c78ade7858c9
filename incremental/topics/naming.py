"""Names a topic after its distinctive phrases and tags."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..text.words import ASIDE, Word, is_meaningful, phrases, without_asides
from .lexicon import MAX_CHARACTERS, Lexicon

SEPARATOR = " · "
MAX_LENGTH = 60
READ_TITLES = 30
MIN_SHARE = 0.3
"""Of the members must have a term."""
MIN_LIFT = 2
RARE_LIFT = 50
"""Two words of a title need this lift, unless they are specific. One word must be specific."""
COMMON = 0.15
RUNNER_UP = 0.5
"""A second term needs this much of the first one's score."""
AGREEMENT = 0.75
"""A phrase takes in the next word when this share of its titles have the same one."""
SPECIFIC = 0.1
"""A term is specific to a topic that has this share of the items with it."""


class Occurrence(NamedTuple):
    title: str
    words: list[Word]
    start: int
    stop: int


def name_topic(members: Sequence[int], titles: Sequence[str], lexicon: Lexicon) -> str:
    """`members` are best first. Where their terms do not single them out, the best title helps."""
    chosen: list[str] = []
    best, singled_out, typical = 0.0, set[int](), list[str]()
    for score, term, count in lexicon.distinctive(members, max(2, MIN_SHARE * len(members))):
        if score < RUNNER_UP * best or len(chosen) == 2:
            break
        holders = lexicon.holders(term, members)
        lift = lexicon.lift(term, count, len(members))
        is_specific = count >= SPECIFIC * lexicon.frequency(term)
        is_telling = lexicon.is_tag(term) or (lift >= RARE_LIFT and " " in term)
        is_telling |= is_specific and (count > 2 or " " in term or lexicon.frequency(term) <= 6)
        if lift < MIN_LIFT or not is_telling or 2 * len(holders & singled_out) > count:
            continue
        held = [title for item, title in zip(members, titles, strict=True) if item in holders]
        text = _as_written(term, held[:READ_TITLES], len(members), lexicon)
        if text and _words(text).isdisjoint(_words(" ".join(chosen))):
            chosen.append(_shortened(text))
            best, typical = max(best, score), typical or held
            singled_out |= holders if is_specific else set()
    example = _example(next(filter(str.strip, [*typical, *titles]), ""), lexicon)
    if 2 * len(singled_out) >= len(members) or not example:
        return SEPARATOR.join(chosen)
    chosen = [text for text in chosen if text.casefold() not in example.casefold()]
    return f"{SEPARATOR.join(chosen)}, like {example}" if chosen else f"Like {example}"


def _example(title: str, lexicon: Lexicon) -> str:
    """A title without its asides, and without the years and common words that it ends in."""
    title = without_asides(title[:MAX_CHARACTERS])
    words = [word for phrase in phrases(title) for word in phrase.words]
    while len(words) > 1 and lexicon.frequency(words[-1].folded) > COMMON * len(lexicon.terms):
        words.pop()
    if words and any(map(str.isalnum, title[words[-1].stop :])):
        title = title[: words[-1].stop]
    return _shortened(title)


def _as_written(term: str, titles: list[str], size: int, lexicon: Lexicon) -> str:
    """The whole phrase around a term, as the titles spell it. Empty if it says nothing."""
    found = [place for title in titles if (place := _find(term, title[:MAX_CHARACTERS]))]
    if 2 * len(found) <= len(titles):  # a tag, or from descriptions
        return "" if term[0] == ASIDE else term[0].upper() + term[1:]
    share = len(found) / len(titles)
    for step in (-1, 1):
        while len(longer := _extended(found, step)) >= max(2, AGREEMENT * share * len(titles)):
            found = longer
    title, words, start, stop = found[0]

    def is_filler(word: Word) -> bool:
        lift = lexicon.lift(word.folded, len(found), size)
        is_minor = title[word.start].islower() and not title.islower() and lift < 10 * MIN_LIFT
        uses = lexicon.frequency(word.folded) + lexicon.frequency(ASIDE + word.folded) - len(found)
        return not word.unspaced and (is_minor or uses > COMMON * (len(lexicon.terms) + size))

    while stop - start > 1 and is_filler(words[stop - 1]):
        stop -= 1
    while stop - start > 1 and is_filler(words[start]):
        start += 1
    text = title[words[start].start : words[stop - 1].stop]
    is_common = term[0] == ASIDE and len(found) < lexicon.frequency(term) / 2
    return text if is_meaningful(text) and not is_common else ""


def _find(term: str, title: str) -> Occurrence | None:
    for phrase in phrases(title):
        for other, start, stop in phrase.terms():
            if other == term:
                return Occurrence(title, phrase.words, start, stop)
    return None


def _extended(found: list[Occurrence], step: int) -> list[Occurrence]:
    """The occurrences that have the commonest next word on one side, with that word."""

    def beside(place: Occurrence) -> str | None:
        at = place.start - 1 if step < 0 else place.stop
        return place.words[at].folded if 0 <= at < len(place.words) else None

    ((word, _),) = Counter(map(beside, found)).most_common(1)
    return [
        place._replace(start=place.start + min(step, 0), stop=place.stop + max(step, 0))
        for place in found
        if word and beside(place) == word
    ]


def _words(text: str) -> set[str]:
    return {word.folded for phrase in phrases(text) for word in phrase.words}


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= MAX_LENGTH else text[: MAX_LENGTH - 1].rsplit(" ", 1)[0] + "…"
