"""A player's reports of progress keep the largest share, and count as one watch."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ripplerec.evaluation.history import History
from ripplerec.incremental import Engine
from ripplerec.store import Settings
from ripplerec.store.events import Watch, parse_event
from ripplerec.store.graph.graph import Graph
from ripplerec.store.graph.handler import MIN_BULK
from tests.support import tastes
from tests.support.events import event, settled
from tests.support.inspect import stored_facts


def report(fraction, ts, user="ann", item="a"):
    return Watch(user=user, item=item, fraction=fraction, ts=ts, keep_largest=True)


def facts_of(*batches):
    graph = Graph(Settings())
    for batch in batches:
        graph.apply(list(map(parse_event, batch)))
        graph.take_changes()
    facts = stored_facts(graph)
    return facts["watches"], facts["short_views"]


reports = st.builds(
    report,
    st.sampled_from([0, 0.125, 0.5, 0.75, 1]),
    st.integers(1, 9),
    st.sampled_from("uv"),
    st.sampled_from("ab"),
)


@given(st.lists(reports, min_size=1, max_size=12), st.booleans())
def test_in_any_order_the_view_has_the_largest_share_and_the_latest_time(sent, in_bulk):
    pairs = {(each.user, each.item) for each in sent}
    views = [each for each in sent if each.fraction >= Settings().min_fraction]
    expected = {}
    for view in views:
        share, time = expected.get((view.user, view.item), (0, 0))
        expected[view.user, view.item] = (max(share, view.fraction), max(time, view.ts))
    batches = [sent * MIN_BULK] if in_bulk else [[each] for each in sent]
    assert facts_of(*batches) == (expected, pairs - expected.keys())


@pytest.mark.parametrize("removal", ["unwatch", "erase_user"])
def test_a_removal_ends_a_playback_though_its_reports_come_again(removal):
    sent = [report(1, 1), event(removal, user="ann", item="a", ts=2), report(0.5, 3)]
    assert facts_of(sent, sent) == ({("ann", "a"): (0.5, 3)}, set())


def test_a_later_watch_that_is_no_report_replaces_the_share():
    plain = Watch(user="ann", item="a", fraction=0.5, ts=2)
    assert facts_of([report(1, 1), plain]) == ({("ann", "a"): (0.5, 2)}, set())


def test_many_reports_weigh_in_the_trend_as_one_watch():
    beats = [report(step / 50, 100 + step) for step in range(51)]
    others = [Watch(user=user, item="b", ts=150) for user in ("bob", "cy")]
    one_watch = settled([Watch(user="ann", item="a", ts=150), *others]).trending()
    result = settled([*beats, *others]).trending()
    assert result.items == one_watch.items == ["b", "a"]
    assert result.scores == pytest.approx(one_watch.scores, rel=1e-3)


def test_the_lists_are_scored_on_each_playback_once_though_it_starts_as_a_short_view():
    def status_after(fractions):
        engine = Engine()
        watches = tastes.watches(1500)
        for start in range(0, len(watches), 10):
            for fraction in fractions:
                part = watches[start : start + 10]
                engine.apply([report(fraction, w.ts, w.user, w.item) for w in part])
        return engine.status()

    whole = status_after([1])
    beating = status_after([0, 0.1, 1, 1])
    assert whole.scored_watches > 300
    assert beating.scored_watches == pytest.approx(whole.scored_watches, rel=0.15)
    assert beating.formula_hit_rate == pytest.approx(whole.formula_hit_rate, abs=0.05)


@pytest.mark.parametrize(("first_batch", "scored"), [(1, 1), (2, 0)])
def test_no_list_that_was_rendered_after_a_playback_began_is_scored_on_it(first_batch, scored):
    sent = [report(1, 10), report(0, 20, item="b"), report(1, 30, item="b")]
    engine = Engine()
    for batch in [sent[:first_batch], *([each] for each in sent[first_batch:])]:
        engine.apply(batch)
    assert engine.status().scored_watches == scored


@pytest.mark.parametrize(("with_repeats", "times"), [(False, [30]), (True, [30, 9000, 9010])])
def test_a_backtest_takes_a_playback_as_the_report_that_played_the_most(with_repeats, times):
    sent = [report(0, 10), report(0.5, 20), report(0.75, 30), report(0.125, 40)]
    sent += [report(1, 9000), report(1, 9010)]
    history = History.of(sent, min_fraction=0.33, with_repeats=with_repeats)
    assert history.times.tolist() == times
    assert history.is_view.all()
