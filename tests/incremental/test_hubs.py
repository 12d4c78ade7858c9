"""Work is counted here, and timed in `benchmarks/scale.py`."""

from ripplerec.evaluation.served import Served
from ripplerec.incremental.durable import DurableEngine
from ripplerec.incremental.publishing.queues.lists import HISTORY_PER_DRAIN
from ripplerec.store import Settings
from ripplerec.store.graph.adjacency import PROMPT_REVIEWS
from ripplerec.store.records.table import RecordType
from tests.support.events import event, scored, settled, watch


def written(records, record_type):
    return [name for each in records if each.record_type is record_type for name in each.names]


def test_a_walk_steps_only_to_an_items_latest_viewers():
    events = [watch(f"u{n}", item, ts=n + 1) for n in range(9) for item in ("hub", f"own{n}")]
    engine = settled(events, "adsorption-d", viewer_window=3)
    assert sorted(scored(engine.similar("hub"))) == ["own6", "own7", "own8"]


def test_a_bots_list_is_written_in_turn_and_other_users_with_their_batch():
    engine, views = DurableEngine(Settings.of(clustering="off")), 4 * HISTORY_PER_DRAIN
    engine.feed.start()
    engine.apply([watch("bot", f"i{n}", ts=n + 1) for n in range(views)])
    users = []
    for n in range(20):
        engine.apply([watch("bot", f"new{n}"), watch(f"u{n}", "i0")])
        users += written(engine.feed.drain(), RecordType.USER_LIST)
        assert f"u{n}" in users
    assert 3 <= users.count("bot") <= 5


def test_a_removed_hub_is_gone_at_once_and_its_viewers_follow_in_idle_time():
    viewers = 4 * PROMPT_REVIEWS
    engine = settled([watch(f"u{n}", item) for n in range(viewers) for item in ("hub", "other")])
    engine.apply([event("remove_item", item="hub")])
    assert engine.trending().items == ["other"]
    assert engine.status().watches == 2 * viewers - PROMPT_REVIEWS
    engine.settle()
    assert engine.status().watches == viewers


def test_with_no_idle_time_absent_users_lists_follow_the_trend():
    served = Served(Settings.of(trend_half_life=10, trend_share=1))
    for number in range(100):
        item = "old" if number < 50 else "new"
        served.engine.apply([watch(f"u{number}", item, ts=1 + number)])
        served.mirror.write(served.engine.feed.drain())
    assert {served.mirror.plain_list(f"u{number}")[0] for number in range(50)} == {"new"}


def test_removing_and_restoring_a_hub_again_and_again_queues_each_viewer_once(publish):
    viewers = 20_000
    pipeline = publish([watch(f"u{n}", "hub", ts=1) for n in range(viewers)], clustering="off")
    for _ in range(100):
        for kind in ("remove_item", "item"):
            pipeline.engine.apply([event(kind, item="hub")])
    assert viewers / 2 < pipeline.engine.core.pending < 1.1 * viewers
    assert pipeline.pending < 2 * viewers
    pipeline.engine.core.settle()
    assert pipeline.status().watches == viewers
