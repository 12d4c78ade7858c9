"""What a user has cut short tells the learned ranker about them, and what they dislike does not."""

import random

import pytest

from ripplerec.evaluation.served import Served
from ripplerec.store import Settings
from ripplerec.store.fingerprints import ITEM, fingerprint
from ripplerec.store.ranking.arguments import activities
from ripplerec.store.ranking.evidence import latest_short_views
from ripplerec.store.ranking.learned.inputs import SignalGroup
from ripplerec.store.ranking.request import Request
from tests.support.events import event, watch
from tests.support.tastes import FILMS_PER_GENRE, GENRES, START, film, stream


def short(item, ts=None, user="ann"):
    return watch(user, item, ts, fraction=0.01)


def dislike(item, ts=None):
    return event("dislike", user="ann", item=item, ts=ts)


def keys(items):
    return [fingerprint(ITEM, item) for item in items]


def context_after(events, recent=()):
    served = Served(Settings())
    served.apply([watch("ann", "z", 1), *events])
    request = Request(user="ann", recent=activities(recent, "recent"))
    return served.reader._fetcher.contexts([request])[0]


@pytest.mark.parametrize(("items", "expected"), [("", ""), ("ab", "ba"), ("abcdefgh", "hgfedc")])
def test_a_profile_has_the_latest_short_views_first_and_still_all_that_was_seen(items, expected):
    events = [short(item, ts) for ts, item in enumerate(items, 10)]
    events += [dislike("x", 5), event("tag", user="ann", item="z", tag="t", ts=30)]
    events += [short("y", 31), dislike("y", 32)]
    events += [short("w", 33), event("unwatch", user="ann", item="w", ts=34)]
    context = context_after(events)
    assert latest_short_views(context) == keys(expected)
    *seen, _tag = context.profile.history["key"].tolist()
    assert sorted(seen) == sorted(keys([*items, *"xyyz"]))  # y is listed for each event


def test_recent_adds_short_views_once_and_its_dislikes_take_them_away():
    recent = [short("d"), short("d"), short("e"), "e", short("a"), short("f")]
    recent += [dislike("b"), dislike("f")]
    context = context_after([short("a", 2), short("b", 3), short("c", 4)], recent)
    assert latest_short_views(context) == keys("dca")


def test_the_model_learns_that_people_sample_a_genre_before_they_watch_it():
    rng = random.Random(0)
    events = []
    for user in (f"u{number}" for number in range(800)):
        genre = rng.randrange(GENRES)
        sampled, *viewed = (film(genre, n) for n in rng.sample(range(FILMS_PER_GENRE), 4))
        events.append(short(sampled, START + len(events), user))
        for item in ["trailer", *viewed]:
            events.append(watch(user, item, START + len(events)))
    served = stream(Served(Settings()), events)
    served.apply([short(film(7, 0)), watch("ann", "trailer")])

    def listed_of_sampled_genre():
        return [item for item in served.reader.recommend("ann").items if item.startswith("g7-")]

    listed = listed_of_sampled_genre()
    assert len(listed) >= 7
    assert served.reader.explain("ann", listed[0])[0].signal == SignalGroup.SHORT_VIEWS.value
    served.apply([dislike(film(7, 0))])
    assert len(listed_of_sampled_genre()) <= 3
