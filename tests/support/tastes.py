"""A stream on which the learned ranker soon beats the formula, and engines that have seen it."""

import copy
import functools
import io
import random

from ripplerec.evaluation.served import Served
from ripplerec.store import Settings
from ripplerec.store.checkpoint.format import read_values, write_values
from ripplerec.store.events import Item, Watch

GENRES = 12
FILMS_PER_GENRE = 25
START = 1_700_000_000
BATCH = 100


def film(genre, number):
    return f"g{genre}-{number}"


def catalogue():
    return [
        Item(item=film(genre, number), tags=[f"genre {genre}"], ts=START)
        for genre in range(GENRES)
        for number in range(FILMS_PER_GENRE)
    ]


def watches(count, seed=0, start=START):
    """Each user keeps coming back to one genre, between views of any film.

    The formula follows the last few views, and so is led astray by those in between.
    """
    rng = random.Random(seed)
    events = []
    for step in range(count):
        user = step // 20 + rng.randrange(60)
        genre = user % GENRES if rng.random() < 0.55 else rng.randrange(GENRES)
        item = film(genre, int(FILMS_PER_GENRE * rng.random() ** 1.5))
        events.append(Watch(user=f"u{seed}-{user}", item=item, ts=start + 10 * step))
    return events


def stream(served, events):
    for start in range(0, len(events), BATCH):
        served.apply(events[start : start + BATCH])
    return served


def restored(values, **settings):
    """A publishing engine that starts from a checkpoint's values, with all its records written."""
    served = Served(Settings.of(**settings))
    served.engine.restore(copy.deepcopy(values), recompute=False)
    served.engine.feed.start()
    served.settle()
    return served


@functools.cache
def trained_values():
    """The checkpoint of an engine whose model serves."""
    served = stream(Served(Settings()), catalogue() + watches(6000))
    assert served.engine.core.status().serving == "learned"
    return stored(served.engine.save())


def stored(values):
    """Some values, as they come back from a checkpoint's file."""
    file = io.BytesIO()
    write_values(file, values)
    file.seek(0)
    return read_values(file)
