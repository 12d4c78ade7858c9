"""Likes, merges and `user_data`, under repeats, reordering, restarts and shards."""

import io
import random

import pytest

from ripplerec.incremental.durable import DurableEngine
from ripplerec.store import Settings
from ripplerec.store.checkpoint.format import read_values, write_values
from ripplerec.store.graph.handler import MIN_BULK
from tests.support.events import event, histories, settled, watch
from tests.support.shards import Cluster

USERS = ["ann", "bob", "cy", "dee", "eve"]


def merge(source, target, ts):
    return event("merge_user", source=source, target=target, ts=ts)


def saved(engine):
    file = io.BytesIO()
    write_values(file, engine.save())
    return file.getvalue()


def restarted(engine, new, recompute=False):
    new.restore(read_values(io.BytesIO(saved(engine))), recompute=recompute)
    return new


def facts(reader):
    """Return what is kept of each user, in a form that does not depend on the order of ties."""
    return {
        user: sorted(sorted(each.items()) for each in reader.user_data(user)["events"])
        for user in USERS
    }


def random_activity(rng, items_of):
    kinds = ["watch"] * 4 + ["like", "unlike", "dislike", "undislike", "unwatch", "tag", "untag"]
    for _ in range(40):
        user = rng.choice(USERS)
        played = rng.choice([0.1, 0.5, 1])
        item = rng.choice(items_of(user))
        yield event(rng.choice(kinds), user=user, item=item, tag="x", fraction=played)
    for _ in range(3):
        source, target = rng.sample(USERS, 2)
        yield event(rng.choice(["link", "unlink"]), kind="user", source=source, target=target)


def timed(rng, events):
    times = rng.sample(range(1, 1000), len(events))
    return sorted((each | {"ts": ts} for each, ts in zip(events, times, strict=True)), key=by_time)


def by_time(fields):
    return fields["ts"]


def delivered(rng, events):
    """Return batches with the events in any order, and some of them twice."""
    events = events + rng.sample(events, 8)
    rng.shuffle(events)
    size = rng.choice([1, 5, 100])
    return [events[start : start + size] for start in range(0, len(events), size)]


def through_one_engine(rng, batches):
    engine = DurableEngine(Settings())
    for batch in batches:
        engine.apply(batch)
        if rng.random() < 2 / len(batches):
            engine = restarted(engine, DurableEngine(Settings()), recompute=rng.random() < 0.5)
    return engine.ranker


def through_shards(rng, batches):
    shards = Cluster(Settings(), 3)
    for batch in batches:
        shards.apply(batch)
        if rng.random() < 2 / len(batches):
            index = rng.randrange(3)
            shards.engines[index] = restarted(shards.engines[index], shards.new_engine(index))
            shards.engines[index].feed.start()
    return shards.settle().reader


@pytest.mark.parametrize("through", [through_one_engine, through_shards])
@pytest.mark.parametrize("seed", range(10))
def test_merged_users_have_what_their_events_would_give_under_one_id(seed, through):
    rng = random.Random(seed)
    targets = {USERS[n]: rng.choice(USERS[n + 1 :]) for n in rng.sample(range(4), 3)}
    events = list(random_activity(rng, lambda user: "abcd"))
    events = timed(rng, [*events, *(merge(*pair, 0) for pair in targets.items())])

    def root(user):
        return root(targets[user]) if user in targets else user

    renamed = [
        {name: root(value) if value in USERS else value for name, value in each.items()}
        for each in events
        if each["type"] != "merge_user"
    ]
    expected = facts(settled(renamed))
    reader = through(rng, delivered(rng, events))
    stored = facts(reader)
    assert any(expected.values())
    for user in USERS:
        assert [each for each in stored[user] if ("type", "merge_user") not in each] == expected[
            user
        ]


@pytest.mark.parametrize("through", [through_one_engine, through_shards])
@pytest.mark.parametrize("seed", range(12))
def test_cycles_and_second_merges_give_the_same_facts_in_any_order(seed, through):
    rng = random.Random(seed)
    events = random_activity(rng, lambda user: [user + "1", user + "2"])
    events = [each for each in events if "link" not in each["type"]]
    events = timed(rng, [*events, *(merge(*rng.sample(USERS, 2), 0) for _ in range(5))])
    assert facts(through(rng, delivered(rng, events))) == facts(settled(events))


SIGN_IN = [
    watch("ann", "own", ts=1),
    watch("bob", "early", ts=2),
    event("dislike", user="bob", item="bad", ts=3),
    watch("cy", "first", ts=3),
    merge("cy", "bob", 4),
    merge("bob", "ann", 5),
    watch("bob", "late", ts=6),
    watch("dee", "other", ts=1),
]


@pytest.mark.parametrize("through", [through_one_engine, through_shards])
@pytest.mark.parametrize(
    ("erased", "histories_left"),
    [
        ("ann", {"bob": ["after"], "dee": ["other"]}),
        ("bob", {"ann": ["own"], "bob": ["after"], "dee": ["other"]}),
    ],
)
def test_an_erasure_takes_the_users_sources_too_in_any_order(erased, histories_left, through):
    events = [*SIGN_IN, event("erase_user", user=erased, ts=10), watch("bob", "after", ts=11)]
    for seed in range(8):
        rng = random.Random(seed)
        reader = through(rng, delivered(rng, events))
        left = {user: reader.history(user) for user in USERS if reader.user_data(user)["events"]}
        assert left == histories_left


def test_a_checkpoint_names_neither_an_erased_account_nor_its_visitor():
    engine = DurableEngine(Settings())
    engine.apply([watch("visitor-1", "a", 1), merge("visitor-1", "account-1", 2)])
    assert b"visitor-1" in saved(engine)
    engine.apply([event("erase_user", user="account-1", ts=3), watch("visitor-1", "late", 2)])
    engine.core.settle()
    assert b"visitor-1" not in saved(engine)
    assert b"account-1" not in saved(engine)


def test_a_long_run_of_late_watches_goes_to_the_target():
    for users in (["bob"], ["bob", "cy"]):
        late = [watch(users[n % len(users)], f"v{n}", n + 1) for n in range(2 * MIN_BULK)]
        engine = settled([merge("bob", "ann", 500), *late])
        assert len(engine.history("ann", 1000)) == len(late) // len(users)
        assert (engine.history("bob"), engine.status().users) == ([], len(users))


def test_what_a_shard_has_yet_to_send_is_in_its_checkpoint():
    shards = Cluster(Settings(), 2)
    owner = shards.engines[0].ownership.owner
    source = "ann"
    target = next(user for user in "uvwxyz" if owner(user) != owner(source))
    engine = shards.engines[owner(source)]
    engine.apply([watch(source, "a", 1), merge(source, target, 2)])
    for recompute in (False, True):
        moved = restarted(
            engine, shards.new_engine(owner(source)), recompute
        ).core.graph.moved_events
        assert moved == engine.core.graph.moved_events != []


def test_a_like_outweighs_a_later_watch_until_it_is_undone():
    others = histories(**{f"{item}{n}": [item, f"{item}-next"] for item in "ab" for n in range(5)})
    engine = settled([*others, watch("ann", "a", 1), watch("ann", "b", 3)], trend_share=0)

    def first_after(*events):
        engine.apply(events)
        engine.settle()
        return engine.recommend("ann").items[0]

    assert engine.recommend("ann").items[0] == "b-next"
    assert first_after(event("like", user="ann", item="a", ts=2)) == "a-next"
    assert first_after(watch("ann", "a", 2.5, fraction=0.4)) == "a-next"
    assert first_after(event("unlike", user="ann", item="a", ts=4)) == "b-next"
    assert engine.history("ann") == ["b", "a"]


def test_a_like_alone_is_a_watch_and_an_undone_dislike_leaves_no_trace():
    engine = settled([event("like", user="ann", item="a"), *histories(bob="ab", cy="cd")])
    before = engine.recommend("bob"), engine.status().watches
    assert engine.history("ann") == ["a"]
    engine.apply([event("dislike", user="bob", item=item) for item in "ac"])
    assert (engine.history("bob"), engine.recommend("bob").items) == (["b"], ["d"])
    engine.apply([event("undislike", user="bob", item=item) for item in "ac"])
    engine.settle()
    assert (engine.recommend("bob").items, engine.status().watches) == (before[0].items, before[1])
    assert engine.history("bob") == ["b", "a"]


def test_user_data_has_every_fact_with_its_time_even_of_an_item_that_is_gone(publish, reader):
    events = [
        event("like", user="ann", item="liked", ts=1),
        event("watch", user="ann", item="half", weight=0.5, ts=2),
        event("watch", user="ann", item="gone", fraction=0, ts=3),
        event("dislike", user="ann", item="bad", ts=4),
        event("tag", user="ann", item="half", tag="slow", ts=5),
        event("link", kind="user", source="ann", target="bob", weight=2, ts=6),
        event("unwatch", user="ann", item="undone", ts=7),
        merge("visitor", "ann", 8),
    ]
    publish(events)
    publish([event("block_item", item="gone", ts=9)])
    view = event("watch", user="ann", item="liked", weight=1, ts=1)
    assert reader.user_data("ann") == {"user": "ann", "events": [*events[:0:-1], view, events[0]]}
    publish([event("erase_user", user="bob", ts=10)])
    assert "bob" not in str(reader.user_data("ann"))
    publish([event("erase_user", user="ann", ts=11)])
    assert reader.user_data("ann") == {"user": "ann", "events": []}
