"""The learned ranker and its signals, where shards divide the users and the items."""

import numpy as np
import pytest

from ripplerec.evaluation.served import Served
from ripplerec.store import Settings
from ripplerec.store.events import EraseUser, Watch
from ripplerec.store.fingerprints import ITEM, fingerprint
from ripplerec.store.ranking.ranker import Ranker
from ripplerec.store.records.learned import ITEM_CELL
from ripplerec.store.records.table import RecordType
from tests.support.shards import Cluster
from tests.support.tastes import BATCH, START, catalogue, stream, watches

SETTINGS = Settings.of(clustering="off", trend_half_life=3600)


def wide_coviews(mirror, item):
    """The cells of an item's record, by their keys. Its own comes first."""
    (value,) = mirror.fetch([(RecordType.WIDE_COVIEWS, fingerprint(ITEM, item))])
    return {cell.item(0)[0]: cell[0] for cell in np.frombuffer(value or b"", ITEM_CELL)[:, None]}


def both_after(events, count):
    cluster = stream(Cluster(SETTINGS, count), events).settle()
    single = stream(Served(SETTINGS), events)
    single.settle()
    return cluster, single


@pytest.mark.parametrize("count", [2, 4])
def test_wide_coviews_are_counted_over_the_viewers_of_all_shards(count):
    """No row of these twelve items is cut short, so only rounding differs."""
    events = [
        Watch(user=f"u{user}", item=f"i{(user + step * step) % 12}", ts=START + 5 * user + step)
        for user in range(24)
        for step in range(4)
    ]
    cluster, single = both_after(events, count)
    for item in {event.item for event in events}:
        found = wide_coviews(cluster.mirror, item)
        wanted = wide_coviews(single.mirror, item)
        assert len(wanted) > 4
        assert found.keys() == wanted.keys()
        for field in ("viewers", "similarity", "succession"):
            gaps = [int(found[key][field]) - int(wanted[key][field]) for key in wanted]
            assert max(map(abs, gaps)) <= 1, (item, field)


def test_an_erased_user_leaves_no_trace_in_the_items_of_other_shards():
    items = [f"i{number}" for number in range(8)]
    crowd = [Watch(user=f"u{n}", item=items[n % 8], ts=START + n) for n in range(400)]
    leaver = [Watch(user="leaver", item=item, ts=START + 500 + n) for n, item in enumerate(items)]
    cluster = stream(Cluster(SETTINGS, 4), crowd + leaver).settle()
    assert all(len(wide_coviews(cluster.mirror, item)) > 1 for item in items)
    cluster.apply([EraseUser(user="leaver", ts=START + 600)])
    cluster.settle()
    assert [len(wide_coviews(cluster.mirror, item)) for item in items] == [1] * 8


def test_the_first_shard_trains_a_model_that_serves_the_users_of_all():
    events = watches(9000)
    cluster = stream(Cluster(SETTINGS, 3), catalogue() + events).settle()
    first, *others = (engine.core for engine in cluster.engines)
    status = first.status()
    assert status.serving == "learned"
    assert status.learned_hit_rate > status.formula_hit_rate
    assert [core.ranker.trainer.examples for core in others] == [0, 0]
    users = {event.user for event in events[-BATCH:]}
    assert set(map(cluster.engines[0].ownership.owner, users)) == {0, 1, 2}
    learned = {user: cluster.reader.recommend(user).items for user in users}
    first.learner.scoreboard.is_model_serving = False
    cluster.engines[0].feed.start()
    formula = Ranker(cluster.settle().mirror, sample_seconds=0)
    assert sum(formula.recommend(user).items != learned[user] for user in users) > 0.9 * len(users)
