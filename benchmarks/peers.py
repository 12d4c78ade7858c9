"""Live replay beside retrained models, and lasting taste beside ALS.

The settings of ALS and kNN are searched just before the tested fifth. rtrec is too slow for that.
"""

import argparse
import itertools
import warnings

import numpy as np
from implicit.als import AlternatingLeastSquares
from implicit.nearest_neighbours import CosineRecommender
from scipy import sparse
from threadpoolctl import threadpool_limits

from ripplerec.evaluation import baselines, live, scoring, split
from ripplerec.evaluation.history import History
from ripplerec.store import Settings
from ripplerec.store.events import Watch
from ripplerec.stream.files import EventFile
from tests.support.data import DATA, watch_log

HOUR, DAY = 3600, 86_400
SCHEDULES = {
    "globo": (HOUR, [HOUR, 4 * HOUR]),
    "movietweetings": (DAY, [7 * DAY, 30 * DAY]),
    "movielens": (30 * DAY, [2000 * DAY]),
}
"""Seconds between fits, and the windows of training data to try."""


def als(factors, alpha, regularization=5, iterations=8):
    def fit(matrix):
        model = AlternatingLeastSquares(
            factors, regularization, alpha, iterations=iterations, random_state=0
        )
        model.fit(matrix, show_progress=False)
        return lambda row: model.item_factors @ model.recalculate_user(0, row)

    return fit


def knn(neighbours):
    def fit(matrix):
        model = CosineRecommender(neighbours)
        model.fit(matrix.astype(np.float64), show_progress=False)
        return lambda row: (row @ model.similarity).toarray()[0]

    return fit


def refit_lists(history, watches, fit, every, window, recent):
    """The user's last `recent` items are folded in at each watch, however old the model."""
    by_user, lists, fitted_at, score = baselines.Index.by(history.users), [], None, None
    for watch in watches:
        if (due := history.times[watch] // every * every) != fitted_at:
            stop = min(watch, np.searchsorted(history.times, due))
            part = slice(np.searchsorted(history.times, history.times[stop - 1] - window), stop)
            rows = np.unique(history.users[part], return_inverse=True)[1]
            known, columns = np.unique(history.items[part], return_inverse=True)
            matrix = sparse.csr_matrix((np.ones(len(rows), np.float32), (rows, columns)))
            fitted_at, score, popularity = due, fit(matrix), np.bincount(columns) * 1e-9
        seen = history.items[by_user.before(history.users[watch], watch)]
        row = sparse.csr_matrix(np.isin(known, seen[-recent:])[None, :].astype(np.float32))
        scores = np.where(np.isin(known, seen), -np.inf, score(row) + popularity)
        lists.append(known[baselines.top(scores, 10)])
    return lists


def rtrec_lists(history, watches, every, window):
    """Its online SLIM, given the new watches at each fit. `window` is its decay.

    Its own `recommend` fails on items newer than the fit, so we apply its weights ourselves.
    """
    from rtrec.models import SLIM

    decay = max(1, window / DAY)  # it fails under a day, and its penalty is per user
    model = SLIM(decay_in_days=decay, alpha=5 / len(history.user_names), nn_feature_selection=50)
    by_user, lists, fitted_at = baselines.Index.by(history.users), [], None

    def rows(start, stop):
        part = slice(start, stop)
        columns = (
            history.users[part].tolist(),
            history.items[part].tolist(),
            history.times[part].tolist(),
        )
        return [(*row, 1.0) for row in zip(*columns, strict=True)]

    fitted = np.searchsorted(history.times, history.times[watches[0]] - 2 * window)
    for watch in watches:
        if (due := history.times[watch] // every * every) != fitted_at:
            stop = min(watch, np.searchsorted(history.times, due))
            model.fit(rows(fitted, stop), update_interaction=True, progress_bar=False)
            fitted_at, fitted, weights = due, stop, model.model.item_similarity.tocsr()
        seen = history.items[by_user.before(history.users[watch], watch)]
        seen = seen[seen < weights.shape[0]]
        scores = np.asarray(weights[seen[-10:]].sum(axis=0), float).ravel()
        scores += 1e-9 * np.bincount(
            history.items[max(0, fitted - 5000) : fitted], minlength=len(scores)
        )
        scores[seen] = -np.inf
        lists.append(baselines.top(scores, 10))
    return lists


def hit_rate(history, watches, lists):
    return np.isfinite(scoring.ranks_in(lists, history.items[watches])).mean()


def live_peers(name, samples, peers):
    history = History.of(watch_log(name), 0.33)
    history = history.first(min(600_000, len(history.users)))
    early = history.first(int(0.8 * len(history.users)))
    searched, tested = (
        live.sample_watches(early, samples // 2, 0, 0.1),
        live.sample_watches(history, samples, 0),
    )
    every, windows = SCHEDULES[name]
    ours = live.served_lists(history, tested, Settings(), 10)[scoring.OURS]
    print(f"{name}: ripplerec {hit_rate(history, tested, ours):.3f}")
    grids = {
        "als": (
            lambda h, w, window, factors, alpha: refit_lists(
                h, w, als(factors, alpha), every, window, 10
            ),
            itertools.product(windows, (4, 32), (1, 10)),
        ),
        "knn": (
            lambda h, w, window, size, recent: refit_lists(h, w, knn(size), every, window, recent),
            itertools.product(windows, (20, 200), (3, 20)),
        ),
        "rtrec": (lambda h, w, window: rtrec_lists(h, w, every, window), [windows[:1]]),
    }
    for peer in peers:
        run, grid = grids[peer]
        best, *others = choices = list(grid)
        if others:
            rates = [hit_rate(early, searched, run(early, searched, *choice)) for choice in choices]
            best = choices[np.argmax(rates)]
        print(
            f"{name}: {peer} {hit_rate(history, tested, run(history, tested, *best)):.3f}, {best}"
        )


def lasting_taste():
    listens = EventFile(DATA / "lastfm/user_artists.dat")
    history = History.of((Watch(user=e.user, item=e.item) for e in listens), 0.33)
    test = split.split_history(history, 0.2, 10_000, 0)
    training = [history.events[at] for at in history.positions[test.is_training]]
    validation = split.split_history(History.of(training, 0.33), 0.2, 10_000, 1)

    def ours(part, continuation, damping):
        chosen = {
            "item_continuation": continuation,
            "injection": 1 - continuation,
            "user_continuation": 1,
        }
        settings = Settings.of(
            "adsorption-d",
            **chosen,
            popularity_damping=damping,
            labels=512,
            min_views=1,
            settled_drift=0.002,
        )
        return split.curves(part, list(split.engine_lists(part, settings)))

    def factorised(part, *choice):
        train = sparse.csr_matrix(part.train, dtype=np.float32)
        score = als(*choice, iterations=15)(train)
        rows = (train[user] for user in part.tested)
        lists = [
            baselines.top(np.where(row.toarray()[0], -np.inf, score(row)), 100) for row in rows
        ]
        return split.curves(part, lists)

    found = {"LP": split.curves(test, list(split.counted_lists(test, "LP")))}
    for name, run, grid in (
        ("ripplerec", ours, itertools.product((0.1, 0.4), (0.15, 0.25, 0.35))),
        ("ALS", factorised, itertools.product((32, 96), (3, 10), (10, 40))),
    ):
        best = max(grid, key=lambda choice, run=run: run(validation, *choice).ndcg_at_10)
        found[name] = run(test, *best)
        print(f"{name}: NDCG@10 {found[name].ndcg_at_10:.3f} with {best}")
    print(f"LP: NDCG@10 {found['LP'].ndcg_at_10:.3f}")
    mine, theirs = found["ripplerec"], found["LP"]
    precision = (
        np.interp(theirs.recall, mine.recall, mine.precision, np.nan, np.nan) / theirs.precision
    )
    recall = (
        np.interp(theirs.precision, mine.precision[::-1], mine.recall[::-1], np.nan, np.nan)
        / theirs.recall
    )
    for what, ratios in (
        ("precision at equal recall", precision),
        ("recall at equal precision", recall),
    ):
        print(f"over LP, {what}: mean {np.nanmean(ratios):.2f}, least {np.nanmin(ratios):.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", choices=[*SCHEDULES, "lastfm"])
    parser.add_argument("--samples", type=int, default=3000)
    parser.add_argument("--peers", nargs="+", default=["als", "knn", "rtrec"])
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        if flags.log == "lastfm":
            lasting_taste()
        else:
            live_peers(flags.log, flags.samples, flags.peers)


if __name__ == "__main__":
    main()
