"""The public data sets, which are not part of the project. docs/development.md lists them."""

import os
from pathlib import Path

from ripplerec.stream.files import EventFile, FileOptions
from ripplerec.stream.files.ordering import Ordered

DATA = Path(os.environ.get("RIPPLEREC_DATA") or Path(__file__).parents[3] / "shared" / "data")

LOGS = {
    "movielens": ("movielens/ratings.csv", FileOptions()),
    "movietweetings": (
        "movietweetings/ratings.dat",
        FileOptions(header=["user", "item", "rating", "ts"]),
    ),
    "globo": ("globo/clicks.csv.gz", FileOptions()),
    "kuairand": ("kuairand/plays.csv.gz", FileOptions()),
    "30music": ("30music/events.csv.gz", FileOptions()),
    "amazon-beauty": ("amazon-beauty/events.csv.gz", FileOptions()),
}
CATALOGUES = {
    "movielens": ("movielens/movies.csv", FileOptions()),
    "movietweetings": ("movietweetings/movies.dat", FileOptions(header=["item", "title", "tags"])),
    "kuairand": ("kuairand/videos.csv", FileOptions(contents="catalogue")),
}


def catalogue(name):
    """The `item` events of a log, if it has any."""
    path, options = CATALOGUES.get(name, ("", None))
    return list(EventFile(DATA / path, options)) if path else []


def lastfm(*names):
    return [event for name in names for event in EventFile(DATA / "lastfm" / f"user_{name}.dat")]


def sequences(name):
    """The watches in `Beauty`, `Sports` or `LastFM`, user by user and without times."""
    return list(EventFile(DATA / "sequences" / f"{name}.txt", FileOptions(contents="sequences")))


def watch_log(name):
    """A log's events in time order."""
    path, options = LOGS[name]
    with Ordered(EventFile(DATA / path, options)) as events:
        return list(events)
