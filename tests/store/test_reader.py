import subprocess
import sys
import time

import pytest
from hypothesis import HealthCheck, given, settings

from ripplerec.store import Reader, Settings, SettingsError, Status, UnavailableError
from ripplerec.store.events import parse_event
from ripplerec.stream.embedded import free_port
from ripplerec.stream.pipeline import Pipeline
from tests.support.events import deliveries, event, histories, scored, settle, watch
from tests.support.reference import Facts

TASTES = histories(ann="abc", bob="ab", cy="a", dee="xyz", eve="xy", fay="xyz")


def test_the_reader_imports_nothing_heavy():
    code = "import sys; from ripplerec.store import Reader; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numba", "scipy", "faust", "kafka", "aiokafka"} & set(modules)


def test_an_empty_redis_gives_empty_lists_and_zeros(reader):
    assert reader.recommend("ann", recent=["a"]).items == reader.similar("a").items == []
    assert reader.status() == Status()


def test_each_kind_of_user_gets_their_source(publish, reader):
    publish(TASTES)
    results = [
        reader.recommend("bob", 1),
        reader.recommend("cy", 1),
        reader.recommend("new", 1, recent=["a"]),
        reader.recommend("new", 1, exclude=["a", "y"]),
    ]
    assert [(result.source, *result.items) for result in results] == [
        ("adsorption", "c"),
        ("pixie", "b"),
        ("pixie", "b"),
        ("trending", "x"),
    ]


def test_a_plain_get_gives_the_readers_list(publish, reader, stored):
    publish(TASTES)
    for key, result in [("user:bob", reader.recommend("bob")), ("trending", reader.trending())]:
        assert stored(key)["items"] == result.items
        assert stored(key)["scores"] == pytest.approx(result.scores, rel=1e-4)
        assert stored(key)["ts"] == pytest.approx(time.time(), abs=600)
    assert stored("item:a")["items"] == scored(reader.similar("a")) == ["b", "c"]
    assert stored("user:cy")["items"][0] == "b"


def test_recent_views_count_as_the_worker_will_count_them(publish, reader):
    crowd = histories(**{f"{items}{n}": items for items in ("abc", "xyz") for n in range(100)})
    publish(crowd + histories(bob="ab"))
    early = reader.recommend("bob", recent=["x"])
    publish([watch("bob", "x")])
    assert (
        early.items == reader.recommend("bob").items == reader.recommend("bob", recent=["x"]).items
    )
    assert early.scores == pytest.approx(reader.recommend("bob").scores, rel=0.1)


def test_every_source_gives_all_eligible_items_even_past_its_lists(publish, reader):
    catalogue = [event("item", item=f"i{n}") for n in range(1200)]
    marks = [watch("bob", "x", fraction=0.1), event("dislike", user="bob", item="y")]
    publish(TASTES + catalogue + marks + [event("remove_item", item="i3")], list_size=2)
    everything = {*"abcxyz", *(f"i{n}" for n in range(1200))} - {"i3", "i4"}
    for user, seen in [("bob", "abxy"), ("cy", "a"), ("new", "")]:
        assert sorted(reader.recommend(user, 5000, exclude=["i4"]).items) == sorted(
            everything - set(seen)
        )
        assert len(reader.recommend(user, 7).items) == 7


def test_a_removed_item_is_gone_at_the_next_read_and_from_stored_lists_when_settled(
    publish, reader, stored
):
    pipeline = publish(TASTES + histories(**{f"u{n}": [f"own{n}"] for n in range(40)}), budget=0)
    assert "x" in reader.recommend("u1").items
    pipeline.apply([parse_event(event("remove_item", item="x"))])
    assert all("x" not in reader.recommend(user, 99).items for user in ("u1", "bob", "new"))
    publish([watch("late", "x")])
    lists = [stored(key) for key in ("trending", "item:y", *(f"user:u{n}" for n in range(40)))]
    assert all("x" not in value["items"] for value in lists)
    assert stored("item:x") is None
    publish([event("item", item="x")])
    assert reader.similar("y").items[0] in "xz"
    assert "x" in reader.recommend("u1").items


def test_an_erased_user_leaves_nothing_in_redis(publish, client, namespace):
    publish(TASTES)
    before = set(client.scan_iter(f"{namespace}:*"))
    publish(
        [watch("secret", "a"), watch("secret", "x"), event("tag", user="secret", item="a", tag="t")]
    )
    publish([event("erase_user", user="secret"), watch("secret", "b", ts=0)])
    assert set(client.scan_iter(f"{namespace}:*")) == before


@pytest.mark.parametrize("name", ["a:b", "{x}", "a/b+c", "😀", 'q"\\\n', "%s", "007", "*"])
def test_any_text_is_an_id(publish, reader, stored, name):
    publish(
        [
            watch("ann", "a"),
            watch("ann", name),
            watch(name, "a"),
            event("item", item=name, title=name),
        ]
    )
    assert stored(f"user:{name}")["items"] == stored("item:a")["items"] == [name]
    assert reader.recommend(name).items == [name]
    assert reader.titles([name, "a"]) == {name: name}


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(batches=deliveries())
def test_after_any_events_redis_serves_what_the_engine_ranks(
    redis_url, namespace, client, stored, reader, batches
):
    client.delete(namespace, *client.scan_iter(f"{namespace}:*", count=10_000))
    chosen = {"preset": "adsorption-d", "settled_drift": 1e-6, "min_views": 0}
    pipeline = Pipeline(Settings.of(redis=redis_url, namespace=namespace, **chosen))
    for batch in batches:
        pipeline.apply(list(map(parse_event, batch)))
    settle(pipeline)
    pipeline.close()
    facts = Facts([fields for batch in batches for fields in batch])
    for user in "uvw":
        served, ranked = reader.recommend(user), pipeline.engine.ranker.recommend(user)
        assert dict(zip(served.items, served.scores, strict=True)) == pytest.approx(
            dict(zip(ranked.items, ranked.scores, strict=True)), abs=1e-4
        )
        seen = {i for u, i in {*facts.watches, *facts.short_views, *facts.dislikes} if u == user}
        listed = stored(f"user:{user}") or {"items": []}
        assert not (seen | facts.hidden) & {*served.items, *listed["items"]}
        assert "ts" in listed or not facts.history(user)


@pytest.mark.parametrize(
    ("arguments", "error"),
    [({"k": -1}, ValueError), ({"recent": "v9"}, TypeError), ({"exclude": [1.5]}, TypeError)],
)
def test_a_bad_argument_is_named(reader, arguments, error):
    with pytest.raises(error, match=next(iter(arguments))):
        reader.recommend("ann", **arguments)


def test_an_unreachable_redis_is_named_without_its_password():
    port = free_port()
    with pytest.raises(UnavailableError, match=rf"Redis at 127\.0\.0\.1:{port}") as raised:
        Reader(f"redis://:hunter2@127.0.0.1:{port}").recommend("ann")
    assert "hunter2" not in str(raised.value)
    with pytest.raises(SettingsError, match="redis://"):
        Reader("localhost:6379")
