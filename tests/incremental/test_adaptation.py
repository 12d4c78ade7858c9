import numpy as np
import pytest

from ripplerec.incremental import Engine
from ripplerec.incremental.trend import half_life as half_life_search
from ripplerec.store.graph.schema import VIEW
from tests.support.events import event, histories, settled, watch


def fashions(count, seconds, lifetime, at_once=20, seed=0):
    """Views of items that each stay in fashion for `lifetime` seconds."""
    rng, views = np.random.default_rng(seed), np.zeros(count, VIEW)
    views["time"], views["weight"] = np.sort(rng.uniform(0, seconds, count)), 1
    views["item"] = views["time"] / lifetime * at_once + rng.integers(at_once, size=count)
    return views


def chosen_half_life(views):
    chooser = half_life_search.HalfLifeSearch()
    for batch in np.array_split(views, 40):
        chooser.observe(batch, views["item"].max() + 1, batch["time"][-1])
    return chooser.half_life


def test_rewards_are_those_of_a_plain_count():
    views, chooser = fashions(300, 10_000, 2000), half_life_search.HalfLifeSearch()
    chooser.observe(views, 200, 10_000)
    for half_life, reward in zip(
        half_life_search.CANDIDATES, chooser._counts.totals["reward"], strict=True
    ):
        plain = 0
        for n in range(1, len(views)):
            counts = np.bincount(
                views["item"][:n], 2 ** ((views["time"][:n] - views["time"][n]) / half_life), 200
            )
            shares = counts / counts.sum()
            plain += 2 * shares[views["item"][n]] - (shares**2).sum()
        assert reward == pytest.approx(plain, abs=1e-3)


def test_the_half_life_follows_the_streams_pace_and_not_its_number_of_events():
    hour, month = 3600, 30 * 86_400
    fast, slow = (chosen_half_life(fashions(4000, 20 * life, life)) for life in (hour, month))
    assert hour / 20 < fast < hour / 2
    assert slow / fast == pytest.approx(month / hour, rel=0.5)
    hundredfold = chosen_half_life(fashions(400_000, 20 * hour, hour, at_once=2000))
    assert hundredfold == pytest.approx(fast, rel=0.5)


@pytest.mark.parametrize("is_loyal", [True, False])
def test_the_trend_weighs_more_where_it_predicts_better(is_loyal):
    rng, engine = np.random.default_rng(0), Engine(clustering="off")
    for batch in range(150):
        users = rng.integers(400, size=20)
        items = (
            users % 20 * 30 + rng.integers(30, size=20)
            if is_loyal
            else batch * 3 + rng.integers(12, size=20)
        )
        engine.apply(
            watch(int(u), int(i), ts=600 * batch) for u, i in zip(users, items, strict=True)
        )
    weight = engine.status().trend_weights[3]
    assert weight <= 0.5 if is_loyal else weight >= 2


@pytest.mark.parametrize(("ts", "learns"), [(9990, True), (9000, False)])
def test_events_far_behind_the_clock_do_not_teach_the_trends_weight(ts, learns):
    engine = Engine(clustering="off")
    engine.apply(watch(user, user % 3, ts=5000 + 5000 * (user > 0)) for user in range(20))
    engine.apply([watch(0, 1, ts=ts)])
    assert engine._trend.trend_weights._rewards.any() == learns


def test_given_settings_are_not_adapted():
    views = fashions(3000, 72_000, 3600)
    events = [
        watch(n % 500, int(item), ts=time) for n, (item, _, time) in enumerate(views.tolist())
    ]
    status = settled(events, half_life=7, trend_half_life=5000, trend_share=3).status()
    assert (status.half_life, status.trend_half_life, set(status.trend_weights)) == (7, 5000, {3})
    status = settled(events).status()
    assert status.half_life == 5 * status.trend_half_life < 10_000


@pytest.mark.parametrize("user", ["ann", "first", "new"])
def test_reasons_add_up_to_the_served_score(user):
    tags = [event("tag", user="ann", item="q", tag="jazz"), event("item", item="c", tags=["jazz"])]
    engine = settled(
        [*histories(bob="abc", cy="bc", ann="xb", first="b"), *tags], settled_drift=1e-5
    )
    result = engine.recommend(user)
    for item, score in zip(result.items, result.scores, strict=True):
        assert sum(reason.score for reason in engine.explain(user, item)) == pytest.approx(
            score, rel=1e-3
        )
    expected = {"ann": ["b", "jazz"], "first": ["b"], "new": []}[user]
    assert [r.name for r in engine.explain(user, "c") if r.name not in ("", "x")] == expected
    assert "other" not in {reason.kind for reason in engine.explain(user, "c")}


def test_the_reader_explains_as_the_engine_does(publish, reader):
    engine = publish(histories(bob="abc", ann="ab"), settled_drift=1e-5).engine
    assert (
        [r.name for r in reader.explain("ann", "c")]
        == [r.name for r in engine.explain("ann", "c")]
        != []
    )
    assert reader.explain("ann", "a") == []
