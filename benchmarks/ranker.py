"""The learned ranker beside the formula: hit rates, what each signal earns, and what it costs."""

import argparse
import random
import tempfile
from collections import Counter
from contextlib import closing
from itertools import pairwise

import numpy as np
import redis

from benchmarks.speed.timing import microseconds
from ripplerec.evaluation import baselines
from ripplerec.evaluation.history import History
from ripplerec.evaluation.leave_one_out import leave_one_out
from ripplerec.evaluation.live import sample_watches
from ripplerec.evaluation.served import Served
from ripplerec.incremental.learning.training import Trainer
from ripplerec.incremental.publishing.learned import ranker_record
from ripplerec.store import Reader, Settings
from ripplerec.store.fingerprints import ITEM, fingerprint
from ripplerec.store.ranking.candidates import gather_candidates
from ripplerec.store.ranking.evidence import gather_evidence
from ripplerec.store.ranking.learned import inputs
from ripplerec.store.ranking.learned.features import compute_features
from ripplerec.store.ranking.learned.network import Network
from ripplerec.store.ranking.learned.trend_table import TrendTable
from ripplerec.store.ranking.request import Request
from ripplerec.store.records.formats import scores_in
from ripplerec.store.records.learned import ITEM_CELL
from ripplerec.stream.pipeline import Pipeline
from tests.support.data import CATALOGUES, LOGS, catalogue, sequences, watch_log
from tests.support.events import settle
from tests.support.servers import redis_server

GLOBO_WATCHES = 600_000
BEST_PUBLISHED_NDCG = {"Beauty": 0.0608, "Sports": 0.0363, "LastFM": 0.0484}
"""TV-Rec's, from its authors' logs."""


def history_of(name, flags):
    log = History.of((catalogue(name) if flags.catalogue else []) + watch_log(name), 0.33)
    log = log.first(min(GLOBO_WATCHES, len(log.users)))
    return log.first(int(0.8 * len(log.users))) if flags.early else log


class Ablations:
    """Trains a model without each group of signals, on the very examples that the engine's gets."""

    def __init__(self, served):
        self._served = served
        self._ranker = served.engine.core.ranker
        self._left_out = {
            f"signals: {group.name.lower()}": (inputs.rows_of_group(group), slice(0))
            for group in inputs.INPUT_GROUPS
        }
        self._left_out["signals: absence"] = (slice(0), slice(1, 3))
        self._left_out["signals: habits"] = (slice(0), [0, *range(3, len(inputs.USER_SIGNALS))])
        self._trainers = {name: Trainer() for name in self._left_out}
        self._train_whole = self._ranker.trainer.train
        self._ranker.trainer.train = self._train
        self._rng = np.random.default_rng(0)
        self.hits = Counter()
        self.first_view_hits = Counter()

    def _train(self, examples, rng, may_owe):
        self._train_whole(examples, rng, may_owe)
        for name, (item_rows, user_rows) in self._left_out.items():
            reduced = examples.copy()
            reduced["signals"][:, :, item_rows] = 0
            reduced["user_signals"][:, user_rows] = 0
            self._trainers[name].train(reduced, self._rng)

    def score(self, user, at, item):
        """Rank one request with each model, and with each source of candidates left out."""
        (context,) = self._served.reader._fetcher.contexts([Request(user=user, at=at)])
        graph = gather_candidates(context).graph
        evidence = gather_evidence(context, graph)
        table = TrendTable.of(ranker_record(self._served.engine.core.renderer, self._ranker)[0])
        key = np.uint64(fingerprint(ITEM, item))
        whole = Network.of(self._ranker.weights())

        def is_hit(items, logits):
            own = logits[items == key]
            return bool(len(own)) and int(np.count_nonzero(logits >= own[0])) <= 10

        def is_hit_with(changed):
            items, *signals = compute_features(changed, table)
            return is_hit(items, whole.logits(*signals))

        items, signals, user_signals = compute_features(evidence, table)
        logits = whole.logits(signals, user_signals)
        self.hits["whole"] += is_hit(items, logits)
        if graph.visits:
            labels = evidence._replace(graph_scores=scores_in(context.profile.ranked))
            self.first_view_hits["with Pixie"] += is_hit(items, logits)
            self.first_view_hits["with stored labels"] += is_hit_with(labels)
            self.first_view_hits["with neither"] += is_hit_with(evidence._replace(graph_scores={}))
        if key not in items:
            return

        viewers = inputs.row_of_signal("viewers")
        for name, (item_rows, user_rows) in self._left_out.items():
            reduced, reduced_user = signals.copy(), user_signals.copy()
            reduced[item_rows] = 0
            reduced_user[user_rows] = 0
            own_logits = Network.of(self._trainers[name].trained).logits(reduced, reduced_user)
            damped = own_logits - self._ranker.coverage.damping * signals[viewers]
            self.hits[name] += is_hit(items, damped)
        of_views = signals[inputs.row_of_signal("latest views that lead to it")] > 0.5
        short = signals[inputs.row_of_signal("similarity to the latest short views")]
        sources = {
            "graph": signals[inputs.row_of_signal("has a graph score")] > 0.5,
            "wide co-views": of_views | (short > short.min()),
            "trend": np.isin(items, np.frombuffer(table.cells, ITEM_CELL)["key"]),
        }
        for name, is_proposed in sources.items():
            is_kept = sum(sources.values()) > is_proposed
            self.hits[f"candidates: {name}"] += is_hit(items[is_kept], logits[is_kept])

    def report(self):
        whole = self.hits.pop("whole")
        for name, count in self.hits.items():
            print(f"  without {name}: {count / whole - 1:+.1%}")
        print(f"  hits after a first view: {dict(self.first_view_hits)}")


def hits(name, flags):
    """Live replay, with the ranker and without, on the same watches."""
    log = history_of(name, flags)
    watches = sample_watches(log, flags.samples, seed=0)
    watched = [log.item_names[item] for item in log.items[watches]]
    is_first_view = log.views_before()[watches] == 1
    for ranker in flags.rankers:
        served = Served(Settings.of(ranker=ranker))
        ablations = Ablations(served) if flags.ablate and ranker == "learned" else None
        lists, plain_lists = [], []
        times = log.times[watches].tolist()
        for user, at, item in zip(served.before_each(log, watches), times, watched, strict=True):
            lists.append(served.reader.recommend(user, at=at).items)
            plain_lists.append(served.mirror.plain_list(user, at)[:10])
            if ablations:
                ablations.score(user, at, item)
        is_hit = np.array(list(map(list.__contains__, lists, watched)))
        status = served.engine.core.status()
        print(
            f"{name}, ranker={ranker}: hit rate {is_hit.mean():.4f} on {len(watches):,}; "
            f"after a first view {is_hit[is_first_view].mean():.4f} on {is_first_view.sum():,}; "
            f"{len(set().union(*lists)):,} items listed; "
            f"plain GET {np.mean(list(map(list.__contains__, plain_lists, watched))):.4f}; "
            f"the status says {status.hit_rate:.3f}, {status.serving}",
            flush=True,
        )
        if ablations:
            ablations.report()
    if "off" in flags.rankers:
        trending = baselines.trending(log, watches, baselines.best_half_life(log, watches, 10), 10)
        rate = np.mean(
            [item in top for item, top in zip(log.items[watches], trending, strict=True)]
        )
        print(f"{name}, trending at its best half-life: {rate:.4f}", flush=True)


def last_views(name, flags):
    """Leave-one-out on a file of sequences."""
    log = History.of(sequences(name), 0.33)
    for ranker in flags.rankers:
        result = leave_one_out(log, Settings.of(ranker=ranker), 10, flags.samples, 0)
        scores = result.methods["ripplerec"]
        share = scores.ndcg / BEST_PUBLISHED_NDCG[name]
        print(
            f"{name}, ranker={ranker}: HR@10 {scores.hit_rate:.4f}, NDCG@10 {scores.ndcg:.4f}, "
            f"{share:.1%} of the best published",
            flush=True,
        )


def alike(name, flags):
    """The genre overlap of `similar`, on films with ten viewers or more. No catalogue is given."""
    entries = {entry.item: entry for entry in catalogue(name)}
    events = watch_log(name)
    viewers = Counter(item for _, item in {(event.user, event.item) for event in events})
    films = [item for item, count in viewers.most_common() if count >= 10]

    def overlap(one, other):
        ours, theirs = (set(entries[item].tags or ()) for item in (one, other))
        return len(ours & theirs) / max(len(ours | theirs), 1)

    for ranker in flags.rankers:
        served = Served(Settings.of(ranker=ranker))
        served.apply(events)
        served.settle()
        lists = {item: served.reader.similar(item).items for item in films}
        mean = np.mean([overlap(item, other) for item in films for other in lists[item]])
        print(f"{name}, ranker={ranker}: genre overlap {mean:.3f} over {len(films):,} films")
        for item in films[3:800:160]:
            titles = "; ".join(entries[other].title for other in lists[item][:5])
            print(f"  {entries[item].title}: {titles}", flush=True)


def cost(name, flags):
    """Redis's memory for a settled namespace, and the time of `recommend` over that of a `GET`."""
    events = watch_log(name)[:200_000]
    counts = Counter(event.user for event in events[-30_000:])
    users = [user for user, views in counts.items() if views > 2]
    users = random.Random(0).choices(users, k=500)
    for ranker in flags.rankers:
        with (
            redis_server("redis-server") as url,
            tempfile.TemporaryDirectory() as state,
            Reader(url) as reader,
        ):
            client = redis.Redis.from_url(url)
            empty = client.info("memory")["used_memory"]
            with closing(Pipeline(Settings.of(redis=url, state=state, ranker=ranker))) as pipeline:
                for start, stop in pairwise(range(0, len(events) + 500, 500)):
                    pipeline.apply(events[start:stop])
                settle(pipeline)
            megabytes = (client.info("memory")["used_memory"] - empty) / 2**20

            def plain(user, client=client):
                client.get(f"ripplerec:user:{user}")

            def uncached(user, reader=reader):
                reader._fetcher._snapshot.coviews._entries.clear()
                reader.recommend(user)

            reader.trending()  # so that there is a snapshot
            calls = (uncached, reader.recommend, plain)
            taken = [[microseconds(call, users, 50) for call in calls] for _ in range(7)]
            cold, warm, get = np.median(taken, axis=0)
            print(
                f"{name}, ranker={ranker}, serving {reader.status().serving}: {megabytes:.1f} MB; "
                f"a GET takes {get:.0f} µs, and `recommend` {warm / get:.1f} times that, or "
                f"{cold / get:.1f} with no wide co-view cached",
                flush=True,
            )


PARTS = {
    "hits": (hits, list(LOGS)),
    "last": (last_views, list(BEST_PUBLISHED_NDCG)),
    "alike": (alike, ["movielens", "movietweetings"]),
    "cost": (cost, list(LOGS)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("logs", nargs="*")
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--rankers", nargs="+", default=["learned", "off"])
    parser.add_argument("--catalogue", action="store_true", help=f"for {', '.join(CATALOGUES)}")
    parser.add_argument("--early", action="store_true", help="leave out the last fifth, to tune")
    parser.add_argument("--ablate", action="store_true", help="what each group earns")
    flags = parser.parse_args()
    measure, logs = PARTS[flags.part]
    for name in flags.logs or logs:
        measure(name, flags)


if __name__ == "__main__":
    main()
