import json
import math
import random
import tomllib
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from ripplerec.evaluation import baselines, live, split
from ripplerec.evaluation.history import History
from ripplerec.evaluation.served import Served
from ripplerec.store import Settings, Status
from ripplerec.store.events import encode_event, parse_event
from ripplerec.store.ranking.ranker import Ranker
from ripplerec.store.redis.writer import Writer
from ripplerec.stream.sample import generate_sample
from tests.support.data import watch_log
from tests.support.events import histories, watch


def quiet(*_):
    pass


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
        lists = live.served_lists(log, watches, Settings(), 10, quiet)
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
        return np.isfinite(live.ranks_in(lists, log.items[watches])).sum()

    others = [hits(30 * 2**doublings) for doublings in range(15)]
    assert hits(baselines.best_half_life(log, watches, 1)) == max(others) > 2 * min(others)


def test_live_metrics_on_lists_worked_out_by_hand():
    log = History.of(map(parse_event, histories(u="ab", v="cd")), 0.33)
    lists = {
        "ours": [np.array([2, 1]), np.array([0, 1])],
        "trending": [np.array([1, 3]), np.array([3, 0])],
    }
    ours = live.score_lists(log, np.array([1, 3]), lists, np.array([True, True])).methods["ours"]
    assert (ours.hit_rate, ours.over_trending, ours.mrr, ours.coverage, ours.overlap) == (
        0.5,
        0.5,
        0.25,
        0.75,
        0.5,
    )
    assert (ours.ndcg, ours.hit_rate_interval) == (pytest.approx(0.5 / math.log2(3)), (0, 1))


def test_the_split_keeps_both_sides_and_drops_exhausted_users():
    events = histories(u="ab", v="cd", gone="a") + histories(u="c", v="ab", late="a", w="z")
    parts = split.split_history(History.of(map(parse_event, events), 0.33), None, 10, 0)
    assert (parts.train.sum(), parts.test.sum(), parts.tested.tolist()) == (3, 3, [0, 1])
    curves = split.curves(parts, [np.array([2]), np.array([3, 0, 1])])
    assert curves.precision[:4] == pytest.approx([1 / 2, 1 / 2, 2 / 3, 0])
    assert curves.recall[:3] == pytest.approx([1 / 2, 1 / 2, 1])
    assert curves.top_1_by_views == {1: 0, 2: 1}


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


def test_tune_finds_better_settings_and_adds_them_to_the_file(command, history):
    Path("log.jsonl").write_bytes(b"\n".join(map(encode_event, history.events)))
    own_lines = '# ours\nnamespace = "shop"\n'
    Path("ripplerec.toml").write_text(own_lines)
    # With so heavy a trend, every list is the trending one.
    flags = ["--json", "--set=trend_share=1000", "--set=labels=32"]
    tuned = json.loads(command("tune", "log.jsonl", *flags, samples=100, first=1500).stdout)
    assert tuned["changes"]["trend_share"] <= 2
    assert tuned["hit_rate_after"] > tuned["hit_rate_before"]
    written = Path("ripplerec.toml").read_text()
    assert written.startswith(own_lines)
    assert tomllib.loads(written) == {"namespace": "shop", "labels": 32, **tuned["changes"]}


def test_the_default_beats_trending_on_movietweetings(data):
    log = History.of(watch_log("movietweetings"), 0.33)
    result = live.live_replay(log, Settings(), 10, 3000, 0, quiet)
    ours = result.returning.methods["ripplerec"]
    trending = result.returning.methods["trending"]
    # A weakened baseline would raise every ratio. On these watches it has a hit rate of 0.212.
    assert trending.hit_rate == pytest.approx(0.212, abs=0.002)
    assert ours.over_trending >= 1.10  # the figure in the README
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
