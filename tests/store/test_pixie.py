import msgspec
import numpy as np
import pytest

from ripplerec.store.fingerprints import ITEM, fingerprint
from ripplerec.store.ranking import pixie
from ripplerec.store.ranking.snapshot import Snapshot
from tests.support.events import histories, settled, watch
from tests.support.reference import Facts


class Walker:
    """Walks over an engine's samples, and counts the fetches."""

    def __init__(self, events, **settings):
        self.engine = settled(events, "adsorption-d", **settings)
        self.fetches = self.steps = 0

    def fetch(self, wanted):
        self.fetches += 1
        return self.engine._core.renderer.fetch(wanted)

    def walk(self, query, seed=0, **rules):
        view = Snapshot(self, self.engine._core.renderer.head(settled=True), None)
        rules = msgspec.structs.replace(view.head.settings, **{"pixie_stop_items": 10**6, **rules})
        self.fetches = 0
        keys = {fingerprint(ITEM, item): weight for item, weight in query.items()}
        visits = pixie.walk(view.samples, keys, rules, view.head.max_degree, seed)
        self.steps = visits.counts.sum()
        return dict(zip(view.names(visits.items.tolist()), visits.shares.tolist(), strict=True))


def random_watches(users, items, each):
    rng = np.random.default_rng(3)
    return [
        watch(f"u{user}", f"i{item}", ts=1, weight=int(rng.integers(1, 4)))
        for user in range(users)
        for item in rng.choice(items, each, replace=False)
    ]


def test_visit_shares_converge_to_the_exact_restart_walk():
    events, restart = random_watches(12, 10, 3), 0.4
    walker = Walker(events)
    model = Facts(events).walk(walker.engine.settings)
    hop = model.steps / model.steps.sum(axis=1, keepdims=True)
    step, start = hop @ hop, model.nodes.index(("item", "i0"))
    exact = restart * (step @ np.linalg.inv(np.eye(len(step)) - (1 - restart) * step))[start]

    def error(steps):
        shares = walker.walk({"i0": 1}, pixie_steps=steps, pixie_restart=restart)
        return sum(
            abs(shares.get(name, 0) - p) for (_, name), p in zip(model.nodes, exact, strict=True)
        )

    assert error(1_000_000) < 0.005 < error(1000)


def test_round_trips_do_not_grow_with_the_steps():
    walker, trips = Walker(random_watches(3000, 2000, 4)), []
    for steps in (10_000, 100_000, 1_000_000):
        walker.walk({"i0": 1, "i1": 1}, pixie_steps=steps)
        trips.append(walker.fetches)
    assert trips[2] <= trips[1] + 2 <= trips[0] + 4
    assert max(trips) <= 2 + 2 * pixie.ROUNDS * pixie.longest_walk(
        walker.engine.settings.pixie_restart
    )


def test_a_seed_repeats_a_walk():
    walker = Walker(random_watches(50, 40, 4))
    assert (
        walker.walk({"i0": 1}, seed=1) == walker.walk({"i0": 1}, seed=1) != walker.walk({"i0": 1})
    )


def test_steps_rise_with_weight_and_sublinearly_with_degree():
    small, large, heavy = pixie.share_steps(
        900, np.array([1, 1, 2]), np.array([10, 1000, 10]), 1000
    )
    assert small < large < 25 * small
    assert heavy == pytest.approx(2 * small)
    assert small + large + heavy == pytest.approx(900)


def test_an_item_reached_from_two_query_items_is_boosted():
    assert pixie.boost(np.array([[8, 4], [0, 4]])) == pytest.approx([8, 16])
    shares = Walker(histories(u="ac", v="bc", w="ad", x="ad")).walk(
        {"a": 1, "b": 1}, pixie_steps=50_000
    )
    assert shares["c"] > 1.5 * shares["d"]


def test_a_walk_stops_early_once_enough_items_have_enough_visits():
    walker = Walker(random_watches(50, 40, 4))
    walker.walk({"i0": 1}, pixie_steps=100_000)
    full = walker.steps
    walker.walk({"i0": 1}, pixie_steps=100_000, pixie_stop_items=5, pixie_stop_visits=4)
    assert walker.steps < full / 2


def test_a_bounded_sample_of_a_hub_keeps_its_proportions():
    fans = [
        watch(f"{item}{n}", i)
        for item, count in (("a", 300), ("b", 100))
        for n in range(count)
        for i in ("hub", item)
    ]
    shares = Walker(fans, sample_size=16).walk({"hub": 1}, pixie_steps=100_000, pixie_restart=1)
    assert shares["a"] / shares["b"] == pytest.approx(3, rel=0.1)
