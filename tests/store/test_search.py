"""A search finds the title that was meant."""

import pytest

from ripplerec.store.ranking.search import CHECKED_TITLES
from tests.support.events import event, settled, watch

RARE = [
    "Her (2013)",
    "It (2017)",
    "Moon",
    "Matrix, The (1999)",
    "WALL·E",
    "Léon: The Professional",
    "Schindler's List",
    "Spider-Man",
    "M*A*S*H",
    "?",
]
HITS = [
    "The Godfather",
    "Hercules",
    "Talk to Her",
    "Titanic",
    "Moonlight",
    "The Matrix Reloaded",
    "Napoleon",
    "Wall Street",
    "Who Is It?",
    "東京物語",
]


@pytest.fixture(scope="module")
def engine():
    many = [f"It Happened {n} Times" for n in range(2 * CHECKED_TITLES)]
    titles = [event("item", item=f"id {title}", title=title) for title in many + RARE + HITS]
    expired = event("item", item="old", title="Expired", available_until=1)
    return settled([*titles, expired, *(watch("ann", f"id {title}") for title in HITS + many)])


def found(engine, text, k=10, **keywords):
    return [item.removeprefix("id ") for item in engine.search(text, k, **keywords)]


@pytest.mark.parametrize(
    ("typed", "title"),
    [
        ("her", "Her (2013)"),
        ("it", "It (2017)"),
        ("it 2017", "It (2017)"),
        (" MOON ", "Moon"),
        ("the matrix", "Matrix, The (1999)"),
        ("wall-e", "WALL·E"),
        ("walle", "WALL·E"),
        ("leon", "Léon: The Professional"),
        ("schindler\N{RIGHT SINGLE QUOTATION MARK}s", "Schindler's List"),
        ("schindlers list", "Schindler's List"),
        ("spiderman", "Spider-Man"),
        ("mash", "M*A*S*H"),
        ("東京", "東京物語"),
    ],
)
def test_the_title_that_was_typed_comes_first(engine, typed, title):
    assert found(engine, typed, 1) == [title]


def test_whole_words_come_before_their_starts_and_those_before_other_parts(engine):
    assert found(engine, "her") == ["Her (2013)", "Talk to Her", "Hercules", "The Godfather"]


def test_text_without_a_word_is_found_as_it_stands(engine):
    assert sorted(found(engine, "?")) == ["?", "Who Is It?"]


def test_an_unavailable_title_is_found_only_if_that_is_asked(engine):
    assert (found(engine, "expired"), found(engine, "expired", unavailable=True)) == ([], ["old"])
