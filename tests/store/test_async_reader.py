import asyncio
import inspect
from concurrent.futures import ThreadPoolExecutor

import greenlet
import pytest

from ripplerec.incremental import Engine
from ripplerec.store import AsyncReader, Reader, UnavailableError
from ripplerec.store.redis import bridge
from ripplerec.stream.embedded import HOST, free_port
from tests.support.events import event, histories, settled
from tests.support.faults import mixed_events


def test_it_has_every_look_up_of_the_reader_with_the_same_arguments():
    for name, method in inspect.getmembers(Reader, inspect.isfunction):
        if not name.startswith("_"):
            assert inspect.iscoroutinefunction(twin := getattr(AsyncReader, name))
            assert inspect.signature(twin) == inspect.signature(method)


def test_calls_that_overlap_or_are_cancelled_give_what_the_reader_gives(
    publish, reader, redis_url, namespace
):
    publish(mixed_events(2000))
    users = [f"u{n % 8}-{n}" for n in range(40)]
    calls = [("recommend", user) for user in users] + [("topics",), ("recommend_many", users)]
    calls += [("recommend", None, 5, [f"i{n}-{n}"]) for n in range(8)]
    calls += [("suggest_tags", "u1-1", "i1-1"), ("similar", "i2-2"), ("status",)]

    async def ask():
        async with AsyncReader(redis_url, namespace) as twin:
            tasks = [asyncio.create_task(getattr(twin, name)(*given)) for name, *given in calls * 2]
            for task in tasks[: len(calls)]:
                await asyncio.sleep(0)
                task.cancel()
            return await asyncio.gather(*tasks[len(calls) :])

    assert asyncio.run(ask()) == [getattr(reader, name)(*given) for name, *given in calls]


def test_errors_are_those_of_the_reader():
    async def ask(k):
        async with AsyncReader(f"redis://{HOST}:{free_port()}") as twin:
            await twin.recommend("ann", k)

    with pytest.raises(ValueError, match="must not be negative"):
        asyncio.run(ask(-1))
    with pytest.raises(UnavailableError, match="cannot use Redis"):
        asyncio.run(ask(1))


def test_a_batch_is_each_users_list():
    engine, users = settled(histories(ann="abc", bob="ab", cy="a")), ["cy", "bob", "new", "cy"]
    assert engine.recommend_many(users, 2, ["b"]) == [
        engine.recommend(u, 2, (), ["b"]) for u in users
    ]
    with pytest.raises(TypeError, match="not one id"):
        engine.recommend_many("ann")


def test_browsing_leaves_removed_items_out():
    entries = [event("item", item=f"v{n}", title=f"Ｃlip {n} of 600") for n in range(600)]  # noqa: RUF001
    tags = [event("tag", user=user, item="v7", tag=tag) for user, tag in ("ax", "ay", "by")]
    views = histories(ann=["v1", "v2", "v3"])
    engine = settled([*entries, *tags, *views, event("remove_item", item="v2")])
    assert (engine.history("ann"), engine.item_tags("v7")) == (["v3", "v1"], ["y", "x"])
    assert engine.search("599 clip") == engine.search("v599") == ["v599"]
    assert (len(engine.search("", 1000)), engine.search("v2")) == (599, [])
    assert (Engine().search("a"), Engine().history("a"), Engine().stream_time()) == ([], [], 0)


def test_greenlets_are_used_again_and_a_failed_or_cancelled_call_harms_no_later_one():
    def current(awaitable):
        bridge.wait(awaitable)
        return greenlet.getcurrent()

    async def ask():
        first = await bridge.run(current, asyncio.sleep(0))
        assert await bridge.run(current, asyncio.sleep(0)) is first
        with pytest.raises(ZeroDivisionError):
            await bridge.run(divmod, 1, 0)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(bridge.run(current, asyncio.Future()), 0.01)
        return await bridge.run(divmod, 7, 2)

    assert asyncio.run(ask()) == (3, 1)
    with ThreadPoolExecutor(1) as other_thread:
        assert other_thread.submit(asyncio.run, ask()).result(60) == (3, 1)
