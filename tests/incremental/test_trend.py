from collections import Counter

import pytest
from hypothesis import given, settings

from ripplerec.incremental import Engine
from tests.support.events import deliveries, event, settled, watch
from tests.support.reference import Facts

HOUR = 3600


@settings(max_examples=200)
@given(deliveries())
def test_shares_are_the_decayed_counts_of_the_standing_watches(batches):
    engine = Engine(trend_half_life=15)
    counts = Counter()
    for batch in [
        [watch("clock", "z", ts=5), event("unwatch", user="clock", item="z", ts=5)],
        *batches,
    ]:
        engine.apply(batch)
    for (_, item), (weight, ts) in Facts([e for batch in batches for e in batch]).watches.items():
        counts[item] += min(weight, 1) * 2 ** (ts / 15)
    result = engine.trending()
    shares = {item: score for item, score in zip(result.items, result.scores, strict=True) if score}
    assert shares == pytest.approx({item: value / counts.total() for item, value in counts.items()})


def test_one_wrong_time_neither_ages_the_trend_nor_tops_it():
    events = [watch(f"u{n}", "hit" if n % 3 else "other", ts=1000) for n in range(30)]
    engine = Engine(trend_half_life=HOUR)
    for batch in ([watch("wrong", "x", ts=10**9)], events, [watch("wrong2", "y", ts=10**9)]):
        engine.apply(batch)
    assert engine.trending(2).items == ["hit", "other"]


def test_the_first_watches_after_a_gap_count_in_full_once_the_clock_follows():
    engine = settled([watch(f"old{n}", "old", ts=0) for n in range(50)], trend_half_life=HOUR)
    for n, item in enumerate("aaaabbb"):
        engine.apply([watch(f"live{n}", item, ts=10**9)])
    assert engine.trending().items == ["a", "b", "old"]


def test_an_item_from_below_the_top_moves_up_when_others_leave():
    engine = settled([watch(f"u{n}", f"i{n}", ts=n) for n in range(300)])
    engine.apply([event("remove_item", item=f"i{n}") for n in range(50, 300)])
    assert engine.trending(3).items == ["i49", "i48", "i47"]
