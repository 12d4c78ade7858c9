"""What a filter costs on a large catalogue: warm latency, fetches when cold, and a page's calls."""

import argparse
import tempfile
import time
from collections import defaultdict
from contextlib import closing

import numpy as np
import redis

from ripplerec.store import Reader, Settings
from ripplerec.store.events import parse_events
from ripplerec.stream.pipeline import Pipeline
from tests.support.events import settle
from tests.support.fetches import counted_fetches
from tests.support.servers import redis_server

START = 1_700_000_000
GENRES = 50
FILTERS = {
    "none given": None,
    "50%": "bucket < 5000",
    "1%": "bucket < 200 and side = 'left'",
    "0.01%": "bucket = 7 and published <= now",
    "no item": "side = 'left' and other_side = 'left'",
}
LISTS = {
    "recommend": lambda reader, user, item, where: reader.recommend(user, where=where),
    "up next": lambda reader, user, item, where: reader.recommend(user, item=item, where=where),
    "similar": lambda reader, user, item, where: reader.similar(item, user=user, where=where),
    "trending": lambda reader, user, item, where: reader.trending(user=user, where=where),
    "latest": lambda reader, user, item, where: reader.latest(user=user, where=where),
}


def catalogue(count, rng):
    buckets = rng.permutation(count) % 10_000
    for item, (bucket, is_left) in enumerate(zip(buckets, rng.random(count) < 0.5, strict=True)):
        sides = ("left", "right") if is_left else ("right", "left")
        yield {
            "type": "item",
            "item": f"v{item}",
            "title": f"Film {item} of genre {item % GENRES}",
            "tags": [f"genre {item % GENRES}"],
            "attributes": {"bucket": int(bucket), "side": sides[0], "other_side": sides[1]},
            "published": START - int(rng.integers(10**8)),
            "ts": START,
        }


def watches(items, users, count, rng):
    """Each user keeps to one genre, in which popularity falls by Zipf's law."""
    viewers = rng.integers(users, size=count)
    ranks = ((items // GENRES) ** rng.random(count)).astype(int) - 1
    for step, (user, rank) in enumerate(zip(viewers.tolist(), ranks.tolist(), strict=True)):
        item = rank * GENRES + user % GENRES
        yield {"type": "watch", "user": f"u{user}", "item": f"v{item}", "ts": START + step}


def warm_latencies(reader, requests):
    """Times all filters on each request in turn, so that the machine's noise falls on all alike."""
    print(f"\n{'us, warm':<15}", *(f"{name:>16}" for name in FILTERS))
    for name, look_up in LISTS.items():
        for _ in range(2):  # The first pass fills the caches.
            seconds = defaultdict(list)
            for turn, (user, item) in enumerate(requests):
                for label in np.roll(list(FILTERS), turn):
                    start = time.perf_counter()
                    look_up(reader, user, item, FILTERS[label])
                    seconds[label].append(time.perf_counter() - start)
        for percentile in (50, 99):
            times = [1e6 * np.percentile(seconds[label], percentile) for label in FILTERS]
            cells = (f"{each:>8.0f} ({each / times[0]:.1f}x) " for each in times)
            print(f"{f'{name}, p{percentile}':<15}", *cells)


def cold_fetches(url, user, item):
    print(f"\n{'fetches, cold':<15}", *(f"{name:>16}" for name in FILTERS))
    rows = [{"list": name} for name in ("recommend", "trending", "latest")]
    rows += [{"list": "similar", "item": item}, {"list": "recommend", "item": item}]
    page = {"page of five": lambda reader, user, _, where: reader.page(user, rows, where=where)}
    for name, look_up in (LISTS | page).items():
        cells = []
        for where in FILTERS.values():
            with Reader(url) as reader:
                fetches = counted_fetches(reader)
                start = time.perf_counter()
                look_up(reader, user, item, where)
                cells.append(f"{len(fetches)} in {1e3 * (time.perf_counter() - start):.0f} ms")
        print(f"{name:<15}", *(f"{cell:>16}" for cell in cells))


def other_costs(reader, user):
    def milliseconds(call):
        call(0)
        start = time.perf_counter()
        for turn in range(1, 21):
            call(turn)
        return f"{1e3 * (time.perf_counter() - start) / 20:.1f} ms"

    new = milliseconds(lambda n: reader.recommend(user, where="bucket < :n", params={"n": n}))
    print(f"\na filter with a new value: {new}")
    capped = milliseconds(lambda _: reader.recommend(user, at_most={"side": 1}))
    print(f"a cap that leaves two items: {capped}")
    print(f"search: {milliseconds(lambda n: reader.search(f'film {1000 + n}'))}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=200_000)
    parser.add_argument("--watches", type=int, default=500_000)
    parser.add_argument("--requests", type=int, default=2000)
    parser.add_argument("--ranker", default="learned")
    flags = parser.parse_args()
    rng = np.random.default_rng(0)
    users = flags.watches // 25
    with redis_server("redis-server") as url, tempfile.TemporaryDirectory() as state:
        settings = Settings.of(redis=url, state=state, ranker=flags.ranker, clustering="off")
        with closing(Pipeline(settings)) as pipeline:
            pipeline.load()
            start = time.perf_counter()
            pipeline.apply(parse_events(catalogue(flags.items, rng)))
            print(f"{flags.items:,} entries published in {time.perf_counter() - start:.0f} s")
            pipeline.apply(parse_events(watches(flags.items, users, flags.watches, rng)))
            settle(pipeline)
        with Reader(url) as reader, redis.Redis.from_url(url) as client:
            patterns = [f"ripplerec:v1:{stem}:*" for stem in ("index", "column", "views")]
            keys = [key for each in patterns for key in client.scan_iter(each, count=100_000)]
            size = sum(map(client.strlen, keys)) / flags.items
            print(f"serving: {reader.status().serving}; the index has {size:.0f} bytes an item")
            viewers = [f"u{user}" for user in rng.integers(users, size=flags.requests)]
            requests = [(user, reader.history(user, 1)[0]) for user in viewers]
            warm_latencies(reader, requests)
            cold_fetches(url, *requests[0])
            other_costs(reader, viewers[0])


if __name__ == "__main__":
    main()
