"""The trend learns its half-life and its weights from the stream."""

import numpy as np
import pytest

from ripplerec.incremental import Engine
from ripplerec.incremental.trend import Trend
from ripplerec.incremental.trend.half_life import CANDIDATES, HalfLifeSearch
from ripplerec.incremental.trend.weights import FIRST_WEIGHT
from ripplerec.store import Settings
from ripplerec.store.events import parse_events
from ripplerec.store.graph.graph import Graph
from ripplerec.store.graph.schema import VIEW
from tests.support.events import settled, watch

IN_A_SESSION = 0
TEN_MINUTES = 2
AN_HOUR = 3
"""These are the ranges of absence under a minute, from ten minutes, and from an hour."""


def fashions(count, seconds, lifetime, at_once=20, seed=0):
    """Views of items that each stay in fashion for `lifetime` seconds."""
    rng = np.random.default_rng(seed)
    views = np.zeros(count, VIEW)
    views["time"] = np.sort(rng.uniform(0, seconds, count))
    views["weight"] = 1
    views["item"] = views["time"] / lifetime * at_once + rng.integers(at_once, size=count)
    return views


def chosen_half_life(views):
    search = HalfLifeSearch()
    for batch in np.array_split(views, 40):
        search.observe(batch, views["item"].max() + 1, batch["time"][-1])
    return search.half_life


def test_rewards_are_those_of_a_plain_count():
    views = fashions(300, 10_000, 2000)
    search = HalfLifeSearch()
    search.observe(views, 200, 10_000.0)
    for half_life, reward in zip(CANDIDATES, search._counts.totals["reward"], strict=True):
        plain = 0
        for n in range(1, len(views)):
            counts = np.bincount(
                views["item"][:n], 2 ** ((views["time"][:n] - views["time"][n]) / half_life), 200
            )
            shares = counts / counts.sum()
            plain += 2 * shares[views["item"][n]] - (shares**2).sum()
        assert reward == pytest.approx(plain, abs=1e-3)


def test_the_half_life_follows_the_streams_pace_and_not_its_number_of_events():
    hour = 3600
    month = 30 * 86_400
    fast, slow = (chosen_half_life(fashions(4000, 20 * life, life)) for life in (hour, month))
    assert hour / 20 < fast < hour / 2
    assert slow / fast == pytest.approx(month / hour, rel=0.5)
    hundredfold = chosen_half_life(fashions(400_000, 20 * hour, hour, at_once=2000))
    assert hundredfold == pytest.approx(fast, rel=0.5)


def regulars_and_hits(session, rounds=60, behind=0):
    """Return an engine after rounds in which strangers make five hits, and then regulars watch.

    Args:
        session: What a regular watches in a round, in order. Each is "hit", or "own" for an item
            of their own community.
        rounds: The number of rounds, which are ten minutes apart.
        behind: The seconds by which the regulars' watches lie behind the clock.
    """
    rng = np.random.default_rng(0)
    engine = Engine(clustering="off", trend_half_life=600)
    for number in range(rounds):
        now = 600 * number
        hits = [f"hit{number}-{n}" for n in range(5)]
        engine.apply([watch(f"stranger{number}-{n}", hits[n % 5], now) for n in range(40)])
        regulars = rng.choice(200, 20, replace=False).tolist()
        for choice in session:
            batch = []
            for user in regulars:
                own_item = f"own{user % 20}-{rng.integers(15)}"
                item = hits[rng.integers(5)] if choice == "hit" else own_item
                batch.append(watch(user, item, now - behind))
            engine.apply(batch)
    return engine


def new_hits_at_the_top(engine):
    """Return the share of the regulars whose list starts with one of the last round's hits."""
    hits = engine.trending(5).items
    return np.mean([engine.recommend(user).items[0] in hits for user in range(200)])


def test_the_trend_weighs_more_where_it_predicts_better():
    engine = regulars_and_hits(["hit"])
    weights = engine.status().trend_weights
    assert min(weights[TEN_MINUTES], weights[AN_HOUR]) >= 8 * FIRST_WEIGHT
    assert new_hits_at_the_top(engine) > 0.8


def test_the_trend_weighs_less_where_it_predicts_worse():
    engine = regulars_and_hits(["own"])
    weights = engine.status().trend_weights
    assert max(weights[TEN_MINUTES], weights[AN_HOUR]) <= FIRST_WEIGHT / 4
    assert new_hits_at_the_top(engine) < 0.1


def test_each_length_of_absence_has_its_own_weight():
    weights = regulars_and_hits(["hit", "own", "own"]).status().trend_weights
    assert weights[IN_A_SESSION] < FIRST_WEIGHT < weights[AN_HOUR]


def test_events_far_behind_the_clock_do_not_teach_the_trends_weight():
    # With more rounds there would be enough late views for the weight to be learnt by a replay.
    timely, late = (regulars_and_hits(["hit"], 24, behind) for behind in (50, 70))
    assert timely.status().trend_weights[TEN_MINUTES] >= 8 * FIRST_WEIGHT
    assert set(late.status().trend_weights) == {FIRST_WEIGHT}


def test_watches_that_are_too_short_for_views_do_not_teach_the_trends_weight():
    learnt = {}
    for fraction in (0.1, 0.9):
        engine = regulars_and_hits(["own"], rounds=10)
        before = engine.status().trend_weights
        for number in range(10, 40):
            hit = f"hit{number}"
            engine.apply([watch(f"stranger{number}-{n}", hit, 6000) for n in range(number)])
            engine.apply([watch(user, hit, 6000, fraction=fraction) for user in range(50)])
        learnt[fraction] = engine.status().trend_weights != before
    assert learnt == {0.1: False, 0.9: True}


def test_a_trend_that_follows_takes_the_half_life_that_it_is_given_and_learns_none():
    settings = Settings()
    watches = parse_events(
        watch(n % 500, int(item), ts=time)
        for n, (item, _, time) in enumerate(fashions(3000, 72_000, 3600).tolist())
    )
    half_lives = {}
    for follows in (False, True):
        graph = Graph(settings)
        trend = Trend(graph, settings, follows_half_life=follows)
        assert trend.follow(50_000)
        graph.apply(watches)
        trend.update(graph.take_changes())
        assert graph.half_life == 5 * trend.half_life
        half_lives[follows] = trend.half_life
    assert half_lives[False] < 2000
    assert half_lives[True] == 50_000


def test_given_settings_are_not_adapted():
    views = fashions(3000, 72_000, 3600)
    events = [
        watch(n % 500, int(item), ts=time) for n, (item, _, time) in enumerate(views.tolist())
    ]
    status = settled(events, half_life=7, trend_half_life=5000, trend_share=3).status()
    assert (status.half_life, status.trend_half_life, set(status.trend_weights)) == (7, 5000, {3})
    status = settled(events).status()
    assert status.half_life == 5 * status.trend_half_life < 10_000
