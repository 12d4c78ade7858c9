"""Each user's last item is predicted from a log that has neither it nor the one before."""

import json
import random
from pathlib import Path

import pytest

from ripplerec.evaluation.history import History
from ripplerec.evaluation.leave_one_out import hold_out, leave_one_out
from ripplerec.store import FileError, Settings
from ripplerec.store.events import parse_event
from tests.support.events import event, histories, watch


def history_of(events):
    return History.of(map(parse_event, events), 0.33)


def pairs_in(events):
    return [f"{event.user}:{event.item}" for event in events]


def test_the_last_two_views_and_what_follows_them_are_not_applied():
    events = [
        *histories(ann="abac", bob="ab"),
        watch("ann", "short", fraction=0.01),
        event("tag", user="ann", item="d", tag="x"),
        watch("ann", "d"),
        watch("ann", "b"),
    ]
    timed = [fields | {"ts": ts} for ts, fields in enumerate(events)]
    held_out = hold_out(history_of(timed), 0.33, 0)
    applied = ["ann:a", "ann:b", "bob:a", "bob:b"]
    assert pairs_in(held_out.history.events) == [*applied, "ann:c", "ann:d"]
    assert (held_out.applied_watches, held_out.last_views.tolist()) == (4, [5])
    result = leave_one_out(history_of(timed), Settings(), 10, 10, 0)
    assert (result.users, result.short_users, result.repeats) == (1, 1, 2)
    assert not result.interleaved
    with pytest.raises(FileError, match="no user has 3 views"):
        hold_out(history_of(histories(ann="aba")), 0.33, 0)


def test_users_without_times_are_interleaved_and_keep_their_own_order():
    def order(seed, **items_by_user):
        held_out = hold_out(history_of(histories(**items_by_user)), 0.33, seed)
        return pairs_in(held_out.history.events[: held_out.applied_watches])

    merged = order(0, u="abcdefgh", v="hgfedcba")
    assert [pair[-1] for pair in merged if pair[0] == "u"] == [*"abcdef"]
    assert [pair[-1] for pair in merged if pair[0] == "v"] == [*"hgfedc"]
    assert merged == order(0, v="hgfedcba", u="abcdefgh") != order(1, u="abcdefgh", v="hgfedcba")
    assert {pair[0] for pair in merged[:6]} == {"u", "v"}


def test_no_method_learns_from_the_views_that_are_held_out():
    # Everybody ends with `y` and then `z`, which only one short sequence has otherwise.
    events = histories(**{f"u{number}": "ayz" for number in range(20)}, p="ab", q="ab", r="z")
    result = leave_one_out(history_of(events), Settings(), 1, 100, 0)
    assert {method: scores.hit_rate for method, scores in result.methods.items()} == {
        "ripplerec": 0,
        "popularity": 0,
        "LP": 0,
    }


def test_the_command_predicts_the_next_item_of_a_file_of_sequences(command):
    # After three random items, each user follows a ring. Only `recent` tells where they are on it.
    rng = random.Random(0)
    lines = []
    for user in range(300):
        start = rng.randrange(40)
        ring = [f"r{(start + step) % 40}" for step in range(2 if user % 2 else 6)]
        lines.append(" ".join([f"u{user}", *(f"n{n}" for n in rng.sample(range(200), 3)), *ring]))
    Path("sequences.txt").write_text("\n".join(lines))
    flags = {"protocol": "leave-one-out", "contents": "sequences", "samples": 200, "k": 2}
    done = command("backtest", "sequences.txt", "--json", html="report.html", **flags)
    result = json.loads(done.stdout)["leave_one_out"]
    assert (result["users"], result["tested_users"], result["interleaved"]) == (300, 200, True)
    ours = result["methods"]["ripplerec"]
    assert ours["hit_rate"] >= ours["ndcg"] >= ours["mrr"] > 0.7
    popularity = result["methods"]["popularity"]
    low, high = popularity["hit_rate_interval"]
    assert low < popularity["hit_rate"] < high < 0.15
    assert "NDCG@2" in Path("report.html").read_text()
