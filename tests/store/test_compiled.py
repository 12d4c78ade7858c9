"""The HTTP server's kernels give what their references in NumPy give."""

import numpy as np
import pytest

from ripplerec.store.compiled import scoring, walking
from ripplerec.store.compiled.routines import compiled_routines
from ripplerec.store.fingerprints import ITEM, fingerprint
from ripplerec.store.ranking import pixie
from ripplerec.store.ranking.learned.features import LATEST_VIEWS, Evidence
from ripplerec.store.ranking.learned.inputs import CHECKSUM
from ripplerec.store.ranking.learned.model import FIRST_ITEMS, PublishedModel
from ripplerec.store.ranking.learned.network import PARAMETERS
from ripplerec.store.ranking.ranker import Ranker
from ripplerec.store.ranking.score_arrays import ScoreArrays
from ripplerec.store.ranking.subgraph import Subgraph
from ripplerec.store.records.formats import KEY, LATEST_SHORT_VIEWS
from ripplerec.store.records.learned import (
    ITEM_CELL,
    TREND_SCALES,
    RankerRecord,
    WatchRatesRecord,
    short_keys,
)
from tests.support.tastes import film, restored, trained_values


@pytest.fixture(scope="module")
def routines():
    return compiled_routines()


@pytest.fixture(scope="module")
def served():
    return restored(trained_values())


def some(rng, items, most):
    return rng.permutation(items)[: rng.integers(most + 1)]


def random_cells(rng, items, most):
    keys = some(rng, items, most)
    cells = np.frombuffer(bytearray(rng.bytes(len(keys) * ITEM_CELL.itemsize)), ITEM_CELL)
    cells["key"] = keys
    for field in ("tags", "viewers", "succession"):
        cells[field][rng.random(len(keys)) < 0.2] = 0
    return cells


def random_model(rng, items, weight=0.1):
    trending = random_cells(rng, items, 200)
    trending["tags"] *= rng.random() < 0.7
    shares = rng.random(len(TREND_SCALES) * len(trending), np.float32) ** 4
    rated = np.unique(short_keys(some(rng, items, 100)))
    rates = WatchRatesRecord(rated.tobytes(), rng.bytes(len(rated)), 1.0, 0.4)
    weights = rng.normal(0, weight, PARAMETERS).astype(np.float32)
    arrays = (weights.tobytes(), trending.tobytes(), shares.tobytes())
    has_rates = len(rated) and rng.random() < 0.5
    return PublishedModel.of(RankerRecord(CHECKSUM, *arrays, 3600.0, rates if has_rates else None))


def random_evidence(rng, items):
    def records(count):
        return [random_cells(rng, items, rng.choice([1, 150])).tobytes() for _ in range(count)]

    proposed = some(rng, items, 120)
    scores = ScoreArrays(proposed, rng.random(len(proposed)))
    return Evidence(
        graph_scores=scores if rng.random() < 0.5 else dict(scores),
        trend_weight=rng.random(),
        mass=rng.random(),
        coviews=records(rng.integers(1, LATEST_VIEWS + 1)),
        short_coviews=records(rng.integers(LATEST_SHORT_VIEWS + 1)),
        seen=np.repeat(some(rng, items, min(60, len(items))), rng.integers(1, 3))[
            :: rng.choice([1, -1])
        ],
        views=int(rng.integers(100)),
        seconds_away=10 ** rng.uniform(0, 9),
        is_for_reranking=rng.random() < 0.2,
    )


@pytest.mark.parametrize("catalogue", [1, 20, 300, 5000])
def test_any_request_gets_the_references_candidates_and_scores(routines, catalogue):
    rng = np.random.default_rng(catalogue)
    items = rng.integers(2**64, size=catalogue, dtype=KEY)
    items[::3] |= np.uint64(0xFFF << 52)  # These crowd the end of the hash table.
    scored = 0
    for _ in range(60):
        model = random_model(rng, items)
        evidence = random_evidence(rng, items)
        expected = model.predict(evidence)
        found = routines.predict(model, evidence)
        if expected is None:
            assert found is None
            continue
        scored += 1
        assert found.fingerprints.tolist() == expected.fingerprints.tolist()
        np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-4)
        ranked = sorted(zip(found.scores.tolist(), found.fingerprints.tolist(), strict=True))
        assert list(found.best_first()) == [(item, score) for score, item in reversed(ranked)]
    assert scored >= 10
    assert len(scoring.score_candidates.signatures) == 1, "a request has waited for the compiler"


def test_ties_come_in_the_references_order(routines):
    rng = np.random.default_rng(0)
    items = rng.integers(2**64, size=300, dtype=KEY)
    model = random_model(rng, items, weight=0)._replace(watch_rates=None)
    evidence = random_evidence(rng, items)
    found = routines.predict(model, evidence)
    assert len(found) > 2 * FIRST_ITEMS
    assert list(found) == list(model.predict(evidence))


def test_a_walk_has_the_same_visits_whatever_earlier_walks_have_loaded(routines, served):
    snapshot = served.reader._fetcher.latest()
    limits = (snapshot.head.settings, snapshot.head.max_degree)
    kept = Subgraph()
    for seed in range(12):
        query = {fingerprint(ITEM, film(n, seed)): 1 / (n + 1) for n in range(1 + seed % 3)}
        expected = pixie.walk(snapshot.samples, query, *limits, seed)
        assert expected.counts.sum() > 100
        for subgraph in (Subgraph(), kept, kept):
            found = pixie.walk(snapshot.samples, query, *limits, seed, subgraph, routines.take_step)
            assert found.items.tolist() == expected.items.tolist()
            assert found.counts.tolist() == expected.counts.tolist()
    assert len(walking.hop.signatures) == 1


@pytest.mark.parametrize(
    "arguments",
    [
        {"user": "u0-290"},
        {"user": "u0-290", "item": film(3, 1), "repeats": True},
        {"user": "u0-290", "with_tags": ["genre 7"], "tags": ["genre 2"]},
        {"user": None, "recent": [film(5, 3)]},
    ],
)
def test_lists_and_explanations_are_the_references(routines, served, arguments):
    compiled = Ranker(served.reader._source)
    compiled._fetcher.routines = routines
    expected = served.reader.recommend(k=1000, **arguments)
    found = compiled.recommend(k=1000, **arguments)
    assert found.items[:5] == expected.items[:5]
    scores = dict(zip(expected.items, expected.scores, strict=True))
    assert dict(zip(found.items, found.scores, strict=True)) == pytest.approx(scores, rel=1e-4)
    reasons = served.reader.explain("u0-290", found.items[0])
    parts = [reason.score for reason in compiled.explain("u0-290", found.items[0])]
    assert parts == pytest.approx([reason.score for reason in reasons], rel=1e-4)
