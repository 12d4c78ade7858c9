"""What Redis holds for each user and item, by kind of key, and what dormancy costs in hits."""

import argparse
from collections import defaultdict

import numpy as np
import redis

from benchmarks.ranker import history_of
from benchmarks.scale import power_law
from ripplerec.evaluation.live import sample_watches
from ripplerec.evaluation.served import Served
from ripplerec.incremental.durable import DurableEngine
from ripplerec.store import Settings
from ripplerec.store.fingerprints import ITEM, KIND_BITS, USER
from ripplerec.store.records.keys import key_patterns
from ripplerec.store.records.table import Naming, RecordType, WrittenBy
from tests.support.data import LOGS
from tests.support.servers import redis_server
from tests.support.shards import ListedMirror

OWNERS = {USER: "user", ITEM: "item"}
KEYS_PER_WRITE = 200


def owner_of(record_type, name):
    """Return whether a key is a user's, an item's, or neither."""
    traits = record_type.traits
    if traits.naming is Naming.ID:
        return OWNERS[traits.kinds[0]]
    is_of_node = traits.kinds or traits.written_by is WrittenBy.USER_SHARD
    return OWNERS.get(name & KIND_BITS, "other") if is_of_node else "other"


def bytes_by_kind(mirror):
    """Write a mirror's keys to a real Redis, a kind at a time, and return what each kind took.

    The growth of the table of keys is divided evenly among all of them.
    """
    keys = defaultdict(list)
    for record_type in RecordType:
        for name in mirror.names(record_type):
            keys[owner_of(record_type, name), record_type].append((record_type, name))
    patterns = key_patterns(Settings().namespace)
    taken = {}
    with redis_server("redis-server") as url, redis.Redis.from_url(url) as client:

        def used():
            stats = client.memory_stats()
            table = stats.get("db.0", {}).get("overhead.hashtable.main", 0)
            return np.array([stats["total.allocated"] - stats["clients.normal"] - table, table])

        for kind, records in keys.items():
            before = used()
            for start in range(0, len(records), KEYS_PER_WRITE):
                some = records[start : start + KEYS_PER_WRITE]
                names = (patterns[record_type] % name for record_type, name in some)
                client.mset(dict(zip(names, mirror.fetch(some), strict=True)))
            taken[kind] = (used() - before)[0]
        per_key = used()[1] / client.dbsize()
    return {kind: taken[kind] + per_key * len(keys[kind]) for kind in keys}


def size(name, flags):
    """Print Redis's `used_memory` once nothing is pending, without and with dormancy."""
    events = list(power_law(flags.share)) if name == "generated" else history_of(name, flags).events
    engine = DurableEngine(Settings())
    for start in range(0, len(events), engine.core.settings.batch_size):
        engine.apply(events[start : start + engine.core.settings.batch_size])
    engine.core.settle()
    users, items, _ = engine.core.graph.present_counts.tolist()
    print(f"{name}: {users:,} users, {items:,} items")
    for has_old_readers in (True, False):
        mirror = ListedMirror()
        engine.feed.has_old_readers = has_old_readers
        engine.feed.start()
        while engine.feed.unwritten:
            mirror.write(engine.feed.drain())
        taken = bytes_by_kind(mirror)
        print(f"  {'without' if has_old_readers else 'with'} dormancy")
        for owner, count in (("user", users), ("item", items)):
            own = {kind.traits.stem: taken[of, kind] / count for of, kind in taken if of == owner}
            parts = ", ".join(f"{stem} {each:,.0f}" for stem, each in own.items())
            print(f"    bytes per {owner} {sum(own.values()):,.0f}: {parts}")
        print(f"    all of Redis, per user {sum(taken.values()) / users:,.0f}", flush=True)


def hits(name, flags):
    """Print the hits at 10 in live replay, from the same state with each form of the user's lists.

    Without idle time, a worker would leave most lists as they are. So before each request of a
    dormant user their lists are written again, first whole and then in the dormant form.
    """
    history = history_of(name, flags)
    watches = sample_watches(history, flags.samples, seed=0)
    for ranker in flags.rankers:
        settings = Settings.of(ranker=ranker, dormant_after=0)
        served = Served(settings)
        outbox = served.engine.feed._outbox
        seconds = Settings().dormant_seconds(has_old_readers=False)
        counts = np.zeros((2, 2), int)
        dormant_requests = 0
        for user, watch in zip(served.before_each(history, watches), watches, strict=True):
            answer, now = history.item_names[history.items[watch]], history.times[watch]
            node = np.array([served.engine.core.graph.names.find(USER, user)], np.int32)
            outbox.dormancy.seconds = seconds
            is_dormant = outbox.dormancy.are_dormant(node)[0]
            dormant_requests += is_dormant
            for form, outbox.dormancy.seconds in enumerate((0, seconds)):
                if is_dormant:
                    outbox._rewrite(node)
                    served.mirror.write(outbox.drain(limit=0, settled=False))
                if is_dormant or not form:
                    read = served.reader.recommend(user, 10, at=now).items
                    plain = served.mirror.plain_list(user, now)[:10]
                counts[form] += (answer in read, answer in plain)
            outbox.dormancy.seconds = 0
        (read, plain), (dormant_read, dormant_plain) = counts.tolist()
        print(
            f"{name}, ranker={ranker}: {dormant_requests / len(watches):.0%} of {len(watches):,} "
            f"requests are dormant users'; hits of `Reader` {read} and with dormancy "
            f"{dormant_read}; of a plain GET {plain} and {dormant_plain}",
            flush=True,
        )


def main():
    parts = {"size": (size, ["generated", *LOGS]), "hits": (hits, list(LOGS))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("logs", nargs="*")
    parser.add_argument("--share", type=float, default=0.1, help="of the generated stream")
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--rankers", nargs="+", default=["learned", "off"])
    parser.add_argument("--catalogue", action="store_true")
    parser.add_argument("--early", action="store_true", help="leave out the last fifth, to tune")
    flags = parser.parse_args()
    measure, logs = parts[flags.part]
    for name in flags.logs or logs:
        measure(name, flags)


if __name__ == "__main__":
    main()
