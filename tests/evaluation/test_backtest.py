import json
import math
import random
import tomllib
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from ripplerec.evaluation import baselines, live, scoring, split, visits
from ripplerec.evaluation.history import History
from ripplerec.evaluation.served import Mirror, Served
from ripplerec.store import Settings, Status
from ripplerec.store.events import encode_event, parse_event
from ripplerec.store.ranking.ranker import Ranker
from ripplerec.store.records.table import Records, RecordType
from ripplerec.store.redis.writer import Writer
from ripplerec.stream.sample import generate_sample
from tests.support.data import watch_log
from tests.support.events import histories, watch


@pytest.fixture(scope="module")
def history():
    return History.of(generate_sample(), 0.33).first(2500)


def test_the_backtest_ranks_as_a_reader_of_real_redis(
    history, redis_url, namespace, reader, stored
):
    watches = live.sample_watches(history, 150, 0)
    sources = set()
    with closing(Writer(redis_url, namespace)) as writer:
        served = Served(Settings(), lambda records: writer.write(records, Status(), None, None))
        for user in served.before_each(history, watches):
            result = served.reader.recommend(user)
            assert result == Ranker(reader._connection).recommend(user)
            assert served.mirror.plain_list(user) == stored(f"user:{user}")["items"]
            sources.add(result.source)
    assert sources >= {"adsorption", "pixie"}


def test_no_list_depends_on_the_watch_that_it_predicts_or_on_later_ones(history):
    watches = live.sample_watches(history, 40, 0)[:20]
    rng = random.Random(0)
    cut = history.positions[watches[-1]]
    future = [
        watch(history.user_names[history.users[watches[-1]]], "leak", history.times[watches[-1]])
    ]
    future += [watch(rng.choice(history.user_names), "leak", history.times[-1]) for _ in range(500)]
    other = History.of([*history.events[:cut], *map(parse_event, future)], 0.33)

    def all_lists(log):
        lists = live.served_lists(log, watches, Settings(), 10)
        lists["trending"] = baselines.trending(log, watches, 3600, 10)
        lists["LP"] = [sorted(items) for items in baselines.local_popularity(log, watches, 500)]
        return {
            m: [[log.item_names[i] for i in some if 0 <= i < known] for some in lists[m]]
            for m in lists
        }

    known = history.items[: watches[-1]].max() + 1
    assert all_lists(history) == all_lists(other)


def test_live_baselines_are_the_plain_counts(history):
    watches = live.sample_watches(history, 15, 0)
    lists = (
        baselines.trending(history, watches, 3600, 5),
        baselines.local_popularity(history, watches, 5),
    )
    for now, trending, local in zip(watches, *lists, strict=True):
        past = list(
            zip(history.users, history.items, history.times, history.is_view[:now], strict=False)
        )
        seen = {item for user, item, *_ in past if user == history.users[now]}
        views = [(user, item, time) for user, item, time, is_view in past if is_view]
        own = {item for user, item, _ in views if user == history.users[now]}
        shared = Counter(user for user, item, _ in views if item in own)
        decayed_views = Counter()
        coviews = Counter()
        for user, item, time in views:
            if item not in seen:
                decayed_views[item] += 2 ** ((time - history.times[now]) / 3600)
                coviews[item] += shared[user]
        for listed, scores in ((trending, decayed_views), (local, +coviews)):
            assert [scores[item] for item in listed] == pytest.approx(
                [s for _, s in scores.most_common(5)]
            )


@pytest.mark.parametrize("is_fashion", [True, False])
def test_trending_gets_the_half_life_that_suits_the_log(is_fashion):
    rng = random.Random(0)
    # Either a new item takes over every 20 watches, or one item always has a third of them.
    items = [n // 20 if is_fashion else max(0, rng.randrange(-10, 20)) for n in range(600)]
    events = [watch(f"u{n}", f"i{item}", ts=600 * n) for n, item in enumerate(items)]
    log = History.of(map(parse_event, events), 0.33)
    watches = np.arange(300, 600)

    def hits(half_life):
        lists = baselines.trending(log, watches, half_life, 1)
        return np.isfinite(scoring.ranks_in(lists, log.items[watches])).sum()

    others = [hits(30 * 2**doublings) for doublings in range(15)]
    assert hits(baselines.best_half_life(log, watches, 1)) == max(others) > 2 * min(others)


def test_live_metrics_on_lists_worked_out_by_hand():
    log = History.of(map(parse_event, histories(u="ab", v="cd")), 0.33)
    lists = {
        "ours": [np.array([2, 1]), np.array([0, 1])],
        "trending": [np.array([1, 3]), np.array([3, 0])],
    }
    ours = scoring.score_lists(log, np.array([1, 3]), lists, np.array([True, True])).methods["ours"]
    assert (ours.hit_rate, ours.over_trending, ours.mrr, ours.coverage, ours.overlap) == (
        0.5,
        0.5,
        0.25,
        0.75,
        0.5,
    )
    assert (ours.ndcg, ours.hit_rate_interval) == (pytest.approx(0.5 / math.log2(3)), (0, 1))


def test_popularity_bias_compares_the_views_that_items_had_at_the_time():
    # When v watches b, a has three views and b has one. The later ones must not count.
    events = [*histories(s="a", t="a", u="ab"), watch("w", "b", fraction=0.01)]
    log = History.of(map(parse_event, events + histories(v="cb", x="ab", y="b")), 0.33)
    lists = {"ours": [np.array([0, -1])], "trending": [np.array([0])], "none": [np.array([], int)]}
    methods = scoring.score_lists(log, np.array([6]), lists, np.array([True])).methods
    assert [scores.popularity_bias for scores in methods.values()] == [1.5, 3, None]


def test_a_visit_ends_after_half_an_hour_without_a_watch(history):
    times = [("u", 0), ("v", 10), ("u", 1800), ("v", 1811), ("u", 3600), ("u", 5401)]
    events = [watch(user, f"i{ts}", ts) for user, ts in times]
    opens_visit = History.of(map(parse_event, events), 0.33).opens_visit()
    assert opens_visit.tolist() == [True, True, False, True, False, True]
    result = live.live_replay(history, Settings(), 10, 60, 0)
    starts = history.opens_visit()[live.sample_watches(history, 60, 0)].sum()
    assert 0 < result.visit_start.events == starts == 60 - result.within_visit.events != 30


def test_the_plain_get_falls_back_on_trending_once_the_users_list_has_expired():
    own = {"items": ["x"], "scores": [1], "ts": 1}
    lists = [own | {"until": 100, "seen": ["a", "c"]}, own, own | {"items": ["a", "b", "c", "d"]}]
    *user_lists, trending = (json.dumps(value).encode() for value in lists)
    mirror = Mirror()
    assert mirror.plain_list("ann", 100) == []
    mirror.write([Records(RecordType.USER_LIST, ["ann", "earlier"], user_lists)])
    mirror.write([Records(RecordType.TRENDING, [0], [trending])])
    assert mirror.plain_list("ann", 100) == mirror.plain_list("earlier", 1e10) == ["x"]
    assert mirror.plain_list("ann", 101) == ["b", "d"]
    assert mirror.plain_list("new", 100) == ["a", "b", "c", "d"]


@pytest.mark.parametrize("with_time", [True, False])
def test_a_list_is_asked_for_at_the_time_of_its_watch(with_time, monkeypatch):
    reader_times = []
    plain_times = []

    def recommend(self, user, k, at, recommend=Ranker.recommend):
        reader_times.append(at)
        return recommend(self, user, k, at=at)

    monkeypatch.setattr(Ranker, "recommend", recommend)
    monkeypatch.setattr(Mirror, "plain_list", lambda _, user, now: plain_times.append(now) or [])
    log = History.of((parse_event(watch("ann", f"i{ts}", ts)) for ts in (5, 70, 9000)), 0.33)
    live.served_lists(log, np.array([1, 2]), Settings(), 10, with_time=with_time)
    assert plain_times == [70, 9000]
    assert reader_times == (plain_times if with_time else [None, None])


def test_the_split_keeps_both_sides_and_drops_exhausted_users():
    events = histories(u="ab", v="cd", gone="a") + histories(u="c", v="ab", late="a", w="z")
    parts = split.split_history(History.of(map(parse_event, events), 0.33), None, 10, 0)
    assert (parts.train.sum(), parts.test.sum(), parts.tested.tolist()) == (3, 3, [0, 1])
    curves = split.curves(parts, [np.array([2]), np.array([3, 0, 1])])
    assert curves.precision[:4] == pytest.approx([1 / 2, 1 / 2, 2 / 3, 0])
    assert curves.recall[:3] == pytest.approx([1 / 2, 1 / 2, 1])
    assert curves.top_1_by_views == {1: 0, 2: 1}


@pytest.mark.long
def test_the_command_reports_both_protocols(command, history):
    Path("<b>.jsonl").write_bytes(b"\n".join(map(encode_event, history.events)))
    done = command(
        "backtest", "<b>.jsonl", "--json", protocol="both", samples=200, html="report.html"
    )
    result = json.loads(done.stdout)
    assert result["live"]["returning"]["methods"]["ripplerec"]["over_trending"] > 2
    assert list(result["paper"]["methods"]) == [
        "GP",
        "LP",
        "LR",
        "Adsorption-N",
        "Adsorption-D",
        "ripplerec",
    ]
    page = Path("report.html").read_text()
    assert page.count("<svg") == 5
    assert "&lt;b&gt;" in page
    assert "http" not in page
    assert "nothing to predict" in command("backtest", "-", stdin="user,item\nu,a", status=1).stderr


@pytest.mark.long
def test_within_visits_repeated_watches_are_kept_and_repeats_can_predict_them(command):
    """Each listener plays one of two albums round and round."""
    plays = [
        f"u{listener},album{listener % 2}-{(listener + step) % 5},{100 * step + listener}"
        for step in range(12)
        for listener in range(20)
    ]
    log = "\n".join(["user,item,ts", *plays])
    done = command("backtest", "-", "--json", stdin=log, protocol="visits", k=1)
    result = json.loads(done.stdout)["visits"]
    hit_rates = {method: scores["hit_rate"] for method, scores in result["methods"].items()}
    assert (result["events"], result["first_events"]) == (48, 0)
    assert hit_rates["up next"] == hit_rates["recommend"] == 0
    assert hit_rates["up next, repeats"] > 0.5


def test_up_next_beats_similar_and_repeats_help_on_30music(data):
    history = History.of(watch_log("30music")[:60_000], 0.33, with_repeats=True)
    result = visits.visits_test(history, Settings(), k=10, samples=400, seed=0)
    assert result.first_methods["up next"].hit_rate > result.first_methods["similar"].hit_rate
    assert (
        result.methods["recommend, repeats"].hit_rate > 1.1 * result.methods["recommend"].hit_rate
    )


@pytest.mark.long
def test_tune_finds_better_settings_and_adds_them_to_the_file(command, history):
    Path("log.jsonl").write_bytes(b"\n".join(map(encode_event, history.events)))
    own_lines = '# ours\nnamespace = "shop"\n'
    Path("ripplerec.toml").write_text(own_lines)
    # With so heavy a trend, each of the formula's lists is the trending one.
    flags = ["--json", "--set=trend_share=1000", "--set=labels=32", "--set=ranker=off"]
    tuned = json.loads(command("tune", "log.jsonl", *flags, samples=100, first=1500).stdout)
    assert tuned["changes"]["trend_share"] <= 2
    assert tuned["hit_rate_after"] > tuned["hit_rate_before"]
    written = Path("ripplerec.toml").read_text()
    assert written.startswith(own_lines)
    assert tomllib.loads(written) == {"namespace": "shop", "labels": 32, **tuned["changes"]}


def test_the_default_beats_trending_on_movietweetings(data):
    # Under 1% of its times are tied. Shuffling them would draw other watches than those below.
    log = History.of(watch_log("movietweetings"), 0.33, seed=None)
    result = live.live_replay(log, Settings(), 10, 3000, 0)
    ours = result.returning.methods["ripplerec"]
    trending = result.returning.methods["trending"]
    # A weakened baseline would raise every ratio. On these watches it has a hit rate of 0.212.
    assert trending.hit_rate == pytest.approx(0.212, abs=0.002)
    assert ours.over_trending >= 1.14  # The formula has 1.10.
    assert ours.over_trending_interval[0] >= 1.05
    assert ours.mrr >= 1.08 * trending.mrr
    assert result.first_view.methods["ripplerec"].over_trending_interval[0] > 1


def test_tag_suggestions_are_scored_on_posts_that_no_method_has_seen(command, tmp_path):
    rows = [(f"u{u}", f"i{(u + n) % 12}") for u in range(24) for n in range(4)]
    # Each item has one tag that all give it, and each post one that nothing could predict.
    lines = [f"{u},{i},{tag}" for u, i in rows for tag in (f"about {i}", f"only {u} {i}")]
    (tmp_path / "tags.csv").write_text("\n".join(["user,item,tag", *lines]))
    done = command("backtest", "tags.csv", "--json", protocol="tags", seeds=2, html="tags.html")
    result = json.loads(done.stdout)["tags"]
    assert (result["posts"], result["tested"], len(result["precision"])) == (96, 24, 5)
    for by_seed in result["precision"].values():
        assert [precision[-1] for precision in by_seed] == pytest.approx([1 / 5] * 2)
    assert [precision[0] for precision in result["precision"]["ripplerec"]] == [1, 1]
    assert "FolkRank" in (tmp_path / "tags.html").read_text()
