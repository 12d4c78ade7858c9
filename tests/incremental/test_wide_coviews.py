"""Wide co-views, and the lists of `similar` that are made from them."""

import json
import math
import random
from collections import Counter, defaultdict

import numpy as np
import pytest

from ripplerec.evaluation.served import Served
from ripplerec.incremental.wide_coviews import counting
from ripplerec.store import Settings
from ripplerec.store.events import EraseUser, Item, RemoveItem, Unwatch, Watch
from ripplerec.store.fingerprints import ITEM, fingerprint
from ripplerec.store.records.formats import Related, scores_in
from ripplerec.store.records.learned import COUNTS, ITEM_CELL, SHARES
from ripplerec.store.records.table import RecordType
from tests.support.events import histories, scored, settled
from tests.support.tastes import film, restored, trained_values


def reference(events):
    """By item and other item, the similarity and the succession, from their definitions."""
    by_user = defaultdict(list)
    for view in sorted(events, key=lambda view: view.ts):
        by_user[view.user].append(view.item)
    viewers = Counter(view.item for view in events)
    counts = defaultdict(Counter)
    later = defaultdict(Counter)
    for items in by_user.values():
        for i, item in enumerate(items):
            for distance, other in enumerate(items[i + 1 : i + 21]):
                counts[item][other] += 0.93**distance
                counts[other][item] += 0.93**distance
                later[item][other] += 0.82**distance
    return {
        item: {
            other: (
                (count - 0.8 * min(count, 1))
                / math.sqrt((viewers[item] + 5) * (viewers[other] + 5)),
                later[item][other] / (viewers[item] + 2),
                viewers[other],
            )
            for other, count in row.items()
        }
        for item, row in counts.items()
    }


def views(seed, users, items, most):
    rng = random.Random(seed)
    pairs = [
        (user, item)
        for user in range(users)
        for item in rng.sample(range(items), rng.randint(2, most))
    ]
    rng.shuffle(pairs)
    return [Watch(user=f"u{user}", item=f"i{item}", ts=ts) for ts, (user, item) in enumerate(pairs)]


def published(*batches, **settings):
    served = Served(Settings.of(**settings))
    for batch in batches:
        served.apply(batch)
        served.settle()
    return served


def stored_row(served, item):
    (value,) = served.mirror.fetch([(RecordType.WIDE_COVIEWS, fingerprint(ITEM, item))])
    return np.frombuffer(value or b"", ITEM_CELL)[1:]


@pytest.mark.parametrize("seed", range(3))
def test_the_rows_are_as_defined(seed):
    events = views(seed, users=30, items=90, most=40)
    served = Served(Settings())
    served.engine.apply(events)  # In one batch, so that no row has an outdated number of viewers.
    served.settle()
    for item, expected in reference(events).items():
        row = stored_row(served, item)
        by_key = {fingerprint(ITEM, other): values for other, values in expected.items()}
        similarity, succession, viewers = np.array([by_key[key] for key in row["key"].tolist()]).T
        assert SHARES[row["similarity"]] == pytest.approx(similarity, rel=0.025)
        assert SHARES[row["succession"]] == pytest.approx(succession, rel=0.025, abs=2e-5)
        assert COUNTS[row["viewers"]] + 1 == pytest.approx(viewers + 1, rel=0.03)
        best = sorted((values[0] for values in expected.values()), reverse=True)
        half = len(row) // 2
        assert half >= min(counting.LEAST_WIDTH, len(expected)) // 2
        assert similarity[:half] == pytest.approx(best[:half])


def test_a_small_change_is_counted_without_idle_time_if_the_batch_has_work_to_spare():
    served = published([Watch(user=f"u{user}", item=item) for user in range(20) for item in "ab"])
    served.apply([Watch(user="eve", item="a"), Watch(user="eve", item="x")])
    assert fingerprint(ITEM, "x") in stored_row(served, "a")["key"]


def test_late_views_give_the_rows_of_timely_ones():
    events = views(0, users=8, items=14, most=10)
    late = published(*([view] for view in reversed(events)))
    timely = published(events)
    for item in {view.item for view in events}:
        assert set(stored_row(late, item)["key"]) == set(stored_row(timely, item)["key"])


@pytest.mark.parametrize(
    "removal", [EraseUser(user="eve"), Unwatch(user="eve", item="x"), RemoveItem(item="x")]
)
def test_a_removal_leaves_no_trace_in_a_popular_items_list(removal):
    crowd = [Watch(user=f"u{user}", item=item) for user in range(200) for item in "ab"]
    served = published([*crowd, Watch(user="eve", item="a"), Watch(user="eve", item="x")])
    assert fingerprint(ITEM, "x") in stored_row(served, "a")["key"]
    served.apply([removal])
    served.settle()
    assert stored_row(served, "a")["key"].tolist() == [fingerprint(ITEM, "b")]


def test_similar_means_alike_and_not_watched_next():
    """Everyone watches the hit, and fans of the first film get to its sequel some views later."""
    events = []
    for fan in range(8):
        between = [f"other-{fan}-{place}" for place in range(6)]
        events += histories(**{f"fan{fan}": ["first", "hit", *between, "sequel"]})
    events += histories(**{f"viewer{user}": ["hit"] for user in range(200)})
    assert settled(events).similar("first").items[0] == "sequel"
    released = settled(events, ranker="off")
    assert released.similar("first").items[0] == "hit"
    (labels,) = released._core.renderer.fetch([(RecordType.RELATED, fingerprint(ITEM, "first"))])
    assert (
        released.similar("first", 5).scores
        == [*scores_in(Related.decode(labels).ranked).values()][:5]
    )


def test_an_item_that_nobody_has_watched_is_like_those_with_its_tags():
    events = [Item(item=item, tags=[tag]) for item, tag in zip("abc", "xxy", strict=True)]
    assert scored(settled(events + histories(ann="b", bob="c")).similar("a")) == ["b"]


def test_an_items_public_list_is_what_similar_gives():
    served = restored(trained_values())
    for item in (film(0, 0), film(5, 24)):
        (value,) = served.mirror.fetch([(RecordType.ITEM_LIST, item)])
        public = json.loads(value)
        result = served.reader.similar(item, 50)
        assert public["items"] == result.items
        assert public["scores"] == pytest.approx(result.scores, rel=1e-3)


def test_an_expired_items_node_leads_to_no_other_item():
    def crowd(items, ts):
        return [Watch(user=f"{ts}-{n}", item=item, ts=ts + n) for n in range(12) for item in items]

    served = published(crowd(["kept", "old"], 1000), retention=1000)
    for ts in range(1500, 6000, 500):
        served.apply(crowd(["kept"], ts) + crowd([f"new {ts}"], ts + 100))
        served.settle()
    assert not served.engine.core.graph.names.find(ITEM, "old")
    assert len(stored_row(served, "kept")) == 0
