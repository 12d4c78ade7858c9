"""Look-ups, on the records of the first Globo clicks in redis-server."""

import random
import tempfile
import threading
from collections import Counter
from contextlib import closing
from functools import partial
from unittest.mock import patch

import cachetools
import numpy as np
import redis
from msgspec.structs import replace

from benchmarks.speed.stream import command
from benchmarks.speed.timing import compare, figure, first_watches, microseconds, seconds
from ripplerec.store import Reader, Settings
from ripplerec.store.fingerprints import ITEM, fingerprint
from ripplerec.store.ranking import pixie, snapshot
from ripplerec.store.ranking.cache import RecordCache
from ripplerec.stream.pipeline import Pipeline
from tests.support.events import settle
from tests.support.servers import redis_server

EVENTS = 200_000
REQUESTS = 1000
LONG_WALK = 100_000


def publish(url, events):
    with (
        tempfile.TemporaryDirectory() as state,
        closing(Pipeline(Settings.of(redis=url, state=state))) as pipeline,
    ):
        pipeline.apply(events)
        settle(pipeline)


def known_users(events):
    return [user for user, views in Counter(e.user for e in events[-30_000:]).items() if views > 2]


def steps_per_second(reader, item):
    view = reader._fetcher.latest()
    rules = replace(view.head.settings, pixie_steps=LONG_WALK, pixie_stop_items=10**6)
    query, walks = {fingerprint(ITEM, item): 1.0}, 20
    with view.subgraph() as subgraph:

        def walk(seeds):
            for seed in seeds:
                pixie.walk(view.samples, query, rules, view.head.max_degree, seed, subgraph)

        walk(range(walks))
        return walks * LONG_WALK / seconds(walk, range(walks, 2 * walks))


def look_ups(runs):
    events = first_watches("globo")[:EVENTS]
    users, items = known_users(events)[:REQUESTS], [e.item for e in events[-REQUESTS:]]
    with redis_server("redis-server") as url, Reader(url) as reader:
        publish(url, events)
        client = redis.Redis.from_url(url)

        def first_view(item):
            reader.recommend(None, recent=[item])

        def cold_first_view(item):
            reader._fetcher.forget()
            first_view(item)

        calls = {
            "a known user, p50": (reader.recommend, users, 50),
            "a first view, p99, cold": (cold_first_view, items, 99),
            "a first view, p99, warm": (first_view, items, 99),
        }
        for what, (call, arguments, percentile) in calls.items():
            microseconds(call, arguments, percentile)
            ours, theirs = [], []
            for _ in range(runs):
                theirs.append(microseconds(client.get, [f"ripplerec:user:{u}" for u in users], 50))
                ours.append(microseconds(call, arguments, percentile))
            compare(f"µs for {what}", ours, "a bare GET, p50", theirs)
        rates = [steps_per_second(reader, item) for item in items[:runs]]
        print(f"Pixie steps/s, warm: {figure(rates)}")


class LeastRecentlyUsed(RecordCache):
    """The same cache on cachetools, with the one lock for each call that threads need."""

    def __init__(self, source, record_type, decode, max_entries):
        super().__init__(source, record_type, decode, max_entries)
        self._entries = cachetools.LRUCache(max_entries)
        self._lock = threading.Lock()

    def get(self, keys):
        with self._lock:
            found = list(map(self._entries.get, keys))
        if missing := [place for place, entry in enumerate(found) if entry is None]:
            fetched = self.get_uncached([keys[place] for place in missing])
            with self._lock:
                for place, entry in zip(missing, fetched, strict=True):
                    found[place] = entry
                    if entry is not None:
                        self._entries[keys[place]] = entry
        return found


def caches(runs):
    """Look-ups with cachetools in place of the reader's own caches."""
    events = first_watches("globo")[:EVENTS]
    users = known_users(events)[:REQUESTS]
    with redis_server("redis-server") as url, Reader(url) as ours, Reader(url) as theirs:
        publish(url, events)
        with patch.object(snapshot, "RecordCache", LeastRecentlyUsed):
            theirs.trending()  # The head does not change, so its caches stay.
        for options in ({"k": 10}, {"k": 50}, {"prefer": {"language": "de"}}):
            medians = [
                _median_microseconds(
                    users, partial(theirs.recommend, **options), partial(ours.recommend, **options)
                )
                for _ in range(runs + 1)
            ]
            with_library, with_ours = zip(*medians[1:], strict=True)  # The first fills the caches.
            compare(f"µs for {options}, cachetools", with_library, "ours", with_ours)


def _median_microseconds(users, *calls):
    """The p50 of each call. They take turns in random order, so that noise hits them alike."""
    taken = {call: [] for call in calls}
    rng = random.Random(0)
    for user in users:
        for call in rng.sample(calls, len(calls)):
            taken[call].append(seconds(call, user))
    return [1e6 * np.median(times) for times in taken.values()]


def start_up(runs):
    events = first_watches("movielens")[:5000]
    with redis_server("redis-server") as url:
        publish(url, events)
        for line in (["--help"], ["recommend", events[-1].user, f"--redis={url}"]):
            taken = [seconds(command, *line) for _ in range(3 * runs)]
            print(f"seconds for {line[0]}: {figure(taken)}")
