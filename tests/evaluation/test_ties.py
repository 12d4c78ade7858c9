"""A file's order among watches of one time teaches no method anything."""

import json
import random
from pathlib import Path

import pytest

from ripplerec.evaluation import live
from ripplerec.evaluation.history import History
from ripplerec.store import Settings
from ripplerec.store.events import parse_event
from tests.support.events import event, watch

START = 1_700_000_000
ITEMS = 200
CHANCE = 10 / (ITEMS - 12)
"""Ten items are listed of those that a user has not seen, who has seen a dozen on average."""


def sorted_by_item():
    """Each user watches 25 random items at one time, and the export has sorted them by item."""
    rng = random.Random(0)
    return [
        (f"u{user}", f"i{item}", START + 600 * user)
        for user in range(200)
        for item in sorted(rng.sample(range(ITEMS), 25))
    ]


def order_of(events, seed):
    parsed = list(map(parse_event, events))
    return [parsed.index(kept) for kept in History.of(parsed, 0.33, seed).events]


def test_random_items_that_were_sorted_score_no_better_than_chance(command):
    rows = [f"{user},{item},{ts}" for user, item, ts in sorted_by_item()]
    Path("log.csv").write_text("\n".join(["user,item,ts", *rows, f"late,i0,{START - 1}"]))
    done = command("backtest", "log.csv", "--json", samples=600, html="report.html")
    result = json.loads(done.stdout)
    for method, scores in result["live"]["returning"]["methods"].items():
        assert scores["hit_rate"] == pytest.approx(CHANCE, abs=0.03), method
    assert (result["watches"], result["tied_watches"]) == (5001, 5000)
    assert "5,000 of 5,001 watches have tied times" in Path("report.html").read_text()


def test_the_same_log_in_its_own_order_gives_the_items_away():
    log = History.of((parse_event(watch(*row)) for row in sorted_by_item()), 0.33, seed=None)
    result = live.live_replay(log, Settings(), 10, 100, 0)
    assert result.returning.methods["ripplerec"].hit_rate > 3 * CHANCE


def test_the_seed_decides_the_order_and_only_tied_watches_move():
    untimed = [watch("ann", item) for item in "abcdef"]
    tied = [watch("bob", item, START) for item in "abcdef"]
    events = [*untimed, *tied, watch("cy", "a", START + 1)]
    order = order_of(events, 0)
    assert order == order_of(events, 0) != order_of(events, 1)
    assert order[:6] + sorted(order[6:12]) + order[12:] == order_of(events, None) == [*range(13)]
    assert History.of(map(parse_event, events), 0.33).tied_watches() == 6


def test_a_watch_keeps_its_side_of_the_other_events_that_concern_it():
    events = [
        event("item", item="a", ts=START),
        watch("ann", "a", START, fraction=0.5),
        watch("ann", "a", START, fraction=1),
        watch("bob", "a", START),
        event("unwatch", user="bob", item="a", ts=START),
        event("erase_user", user="ann", ts=START),
        watch("ann", "b", START),
        event("remove_item", item="b", ts=START),
        watch("cy", "b", START),
        watch("dee", "c", START),
    ]
    orders = [order_of(events, seed) for seed in range(200)]
    for order in orders:
        assert 2 not in order
        for chain in ([0, 1, 5, 6, 7, 8], [0, 3, 4, 5]):
            assert [index for index in order if index in chain] == chain
    assert {order.index(9) for order in orders} >= {1, 8}
