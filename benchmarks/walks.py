"""What tags and friends add for cold items and users, and Pixie's bias, pruning and stopping."""

import argparse
import re
import time
from collections import defaultdict
from contextlib import closing

import numpy as np
import redis
from msgspec.structs import replace

from ripplerec.evaluation.history import History
from ripplerec.evaluation.served import Served
from ripplerec.incremental import Engine
from ripplerec.store import Reader, Settings, Status
from ripplerec.store.events import Item, Tag, Watch
from ripplerec.store.redis.writer import Writer
from ripplerec.stream.files import EventFile, FileOptions
from tests.support.data import DATA, lastfm, watch_log
from tests.support.servers import redis_server

PRUNINGS = [
    {},
    *({"prune_delta": delta} for delta in (0.9, 0.75, 0.5)),
    *({"prune_entropy": bits} for bits in (3, 1.5)),
    {"prune_duplicates": True},
]
STOPS = [(10**6, 8), (50, 8), (20, 8), (10, 8), (20, 4), (10, 2)]
"""Items and visits."""


def movies():
    """With the decade in each title as an attribute."""
    entries = list(EventFile(DATA / "movielens/movies.csv"))
    for entry in entries:
        entry.attributes = {"decade": "".join(re.findall(r"\((\d{3})\d\)", entry.title)[-1:])}
    return entries


def settled(events, **settings):
    engine = Engine(clustering="off", budget=0, **settings)
    for start in range(0, len(events), 5000):
        engine.apply(events[start : start + 5000])
    engine.settle()
    return engine


def precision(engine, wanted, k=10, **request):
    lists = (engine.recommend(user, k, **request).items for user in wanted)
    return np.mean([len(wanted[u].intersection(a)) / k for u, a in zip(wanted, lists, strict=True)])


def cold(name):
    """A tenth of the users, and a tenth of the items, lose all their views."""
    if name == "lastfm":
        watches = [Watch(user=e.user, item=e.item) for e in lastfm("artists")]
        others = [replace(e, ts=None) for e in lastfm("taggedartists", "friends")]
        lasting = {"recency": 1, "coview_window": 0, "half_life": 0, "trend_half_life": 1e9}
    else:
        watches, lasting = watch_log(name), {}
        others = [*movies(), *EventFile(DATA / "movielens/tags.csv")]
    rng = np.random.default_rng(0)
    users, items = (sorted({getattr(e, end) for e in watches}) for end in ("user", "item"))
    users, items = (set(rng.choice(ids, len(ids) // 10, replace=False)) for ids in (users, items))
    of_users, of_items, kept = defaultdict(set), defaultdict(set), []
    for e in watches:
        if e.user in users:
            of_users[e.user].add(e.item)
        elif e.item in items:
            of_items[e.user].add(e.item)
        else:
            kept.append(e)
    # A tagging names an item that its user knows, so those of the held-out pairs lose their user.
    others = [
        replace(e, user=None) if isinstance(e, Tag) and (e.user in users or e.item in items) else e
        for e in others
    ]
    marks = [Item(item=item, attributes={"cold": "yes"}) for item in sorted(items)]
    variants = {"views alone": {"tag_share": 0, "link_share": 0}, "with tags and friends": {}}
    if name == "movielens":
        variants["and text links"] = {"text_links": 5}
    for variant, settings in variants.items():
        engine = settled([*others, *marks, *kept], **lasting, **settings)
        among_cold = precision(engine, of_items, with_attributes={"cold": "yes"})
        print(
            f"{name}, {variant}: P@10 of cold users {precision(engine, of_users):.4f}, of cold "
            f"items among all {precision(engine, of_items):.4f} and among the cold {among_cold:.4f}"
        )
    tags = defaultdict(list)
    for e in others:
        for tag in [e.tag] if isinstance(e, Tag) else getattr(e, "tags", None) or ():
            tags[e.item].append(tag)
    found = []
    for wanted in of_users.values():  # as if the user had named three interests on signing up
        told, tested = sorted(wanted)[::2], set(sorted(wanted)[1::2])
        names, counts = np.unique([t for item in told for t in tags[item]], return_counts=True)
        asked = {"tags": names[np.argsort(-counts)[:3]].tolist()}
        found.append([precision(engine, {None: tested}, exclude=told, **a) for a in ({}, asked)])
    print("{}: P@10 from nothing {:.4f}, from three tags {:.4f}".format(name, *np.mean(found, 0)))


def bias():
    entries = movies()
    engine, decades = (
        settled([*entries, *watch_log("movielens")]),
        {e.item: e.attributes for e in entries},
    )
    firsts, wanted = engine.trending(200).items, {"decade": "198"}
    print(f"{np.mean([a == wanted for a in decades.values()]):.1%} of the catalogue matches")
    for strength in (0, 0.25, 0.5, 0.75, 0.9, 1):
        lists = (engine.recommend(None, 10, [i], prefer=wanted, bias=strength) for i in firsts)
        share = np.mean([decades[item] == wanted for result in lists for item in result.items])
        print(f"bias {strength}: {share:.1%} of the top 10 match")


def pruning(name, samples):
    header = FileOptions(header=["item", "title", "tags"])
    entries = EventFile(DATA / name / "movies.dat", header) if name == "movietweetings" else ()
    history = History.of([*entries, *watch_log(name)[:200_000]], 0.33)
    firsts = np.flatnonzero(history.views_before() == 1)
    firsts = firsts[firsts > len(history.users) / 2]
    watches = np.sort(np.random.default_rng(0).permutation(firsts)[:samples])
    for changes in PRUNINGS:
        settings = Settings.of(ranker="off", pixie_stop_items=50, pixie_stop_visits=8, **changes)
        with redis_server("redis-server") as url, closing(Writer(url, "ripplerec")) as writer:
            served = Served(settings, lambda r: writer.write(r, Status(), None, None))
            measured = _first_views(served, url, history, watches, STOPS if not changes else [None])
            memory = redis.Redis.from_url(url).info("memory")["used_memory"] / 2**20
        for stop, found in measured.items():
            hits, seconds = np.array(found).T
            print(
                f"{name}, {changes or stop}: hit rate {hits.mean():.3f} of {len(hits)}, "
                f"{memory:.0f} MB, {np.median(seconds) * 1000:.2f} ms",
                flush=True,
            )


def _first_views(served, url, history, watches, stops):
    """Each walk starts with no cached sample."""
    measured = {stop: [] for stop in stops}
    with Reader(url) as reader:
        for user, item in zip(
            served.before_each(history, watches), history.items[watches], strict=True
        ):
            for stop in stops:
                view = reader._fetcher.latest()
                view._samples._entries.clear()
                view._subgraphs.clear()
                if stop:
                    rules = replace(
                        view.head.settings, pixie_stop_items=stop[0], pixie_stop_visits=stop[1]
                    )
                    view.head = replace(view.head, settings=rules)
                start = time.perf_counter()
                is_hit = history.item_names[item] in reader.recommend(user).items
                measured[stop].append((is_hit, time.perf_counter() - start))
    return measured


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["cold", "bias", "pruning"])
    parser.add_argument("logs", nargs="*")
    parser.add_argument("--samples", type=int, default=2000)
    flags = parser.parse_args()
    if flags.what == "bias":
        bias()
    elif flags.what == "cold":
        for name in flags.logs or ("lastfm", "movielens"):
            cold(name)
    else:
        for name in flags.logs or ("globo", "movietweetings"):
            pruning(name, flags.samples)


if __name__ == "__main__":
    main()
