"""Prints, as JSON, what `Reader` and `AsyncReader` answer to every kind of look-up.

Its arguments are the URL of Redis and the namespace, which holds `mixed_events` and a catalogue.
"""

import asyncio
import json
import sys

import msgspec

from ripplerec.store import AsyncReader, Reader

USERS = [f"u{group}-{number}" for group in range(8) for number in (1, 2, 3)] + ["new", "single"]
ITEMS = [f"i{group}-{number}" for group in range(8) for number in (1, 2)] + ["unknown"]


def calls(topic):
    """Yield the name, the arguments and the keyword arguments of each call."""
    options = [
        {},
        {"k": 400},
        {"recent": ITEMS[:2], "exclude": ITEMS[2:4]},
        {"recent": [{"type": "dislike", "item": ITEMS[0]}]},
        {"topic": topic},
        {"spread": True},
        {"tags": ["t1", "t2"]},
        {"with_tags": ["t1"]},
        {"with_attributes": {"land": "fr"}},
        {"prefer": {"land": "fr"}},
        {"where": "land = :land and tags not in ('t1', 't2')", "params": {"land": "fr"}},
        {"boost": {"land = 'de'": 2}, "at_most": {"tags": 3}, "pin": {1: ITEMS[5]}},
        {"item": ITEMS[0], "repeats": True},
        {"scenario": "home", "explore": 0.2},
    ]
    for user in [*USERS, None]:
        for chosen in options:
            yield "recommend", [user], chosen
    for user, item in zip(USERS[::-1], ITEMS[::-1], strict=False):
        yield "history", [user], {}
        yield "user_topics", [user], {}
        yield "user_data", [user], {}
        yield "rerank", [user, ITEMS], {}
        yield "page", [user, [{"list": "recommend"}, {"list": "similar", "item": item}]], {}
        yield "page", [user, [{"list": "topic"}]], {}
        yield "why_not", [user, item], {}
        yield "suggest_tags", [user, item], {}
        yield "pagerank", [], {"users": [user], "items": [item], "tags": ["t1"]}
        yield "recommend", [None], {"recent": [item], "seed": 7}
        for name in ("similar", "item_tags", "item_topics"):
            yield name, [item], {}
    for user in ("u1-1", "single", "new"):
        for number in range(10):
            yield "explain", [user, f"i1-{number}"], {}
    yield "recommend_many", [USERS], {"with_attributes": {"land": "fr"}}
    yield "titles", [ITEMS], {}
    yield "items", [ITEMS], {}
    yield "known", [ITEMS], {}
    yield "search", ["film 3"], {}
    yield "topic", [topic], {}
    for name in ("trending", "latest", "pagerank", "hits", "topics", "stream_time", "experiments"):
        yield name, [], {}
    for name in ("scenarios", "blocked", "status", "shard_statuses"):
        yield name, [], {}


def plain(answer):
    """Return an answer as JSON types, without the problems of a status, which change with time."""
    if isinstance(answer, list):
        return list(map(plain, answer))
    if hasattr(answer, "problems"):
        answer = msgspec.structs.replace(answer, problems=())
    return msgspec.to_builtins(answer)


async def ask_async(url, namespace, asked):
    async with AsyncReader(url, namespace, timeout=60) as reader:
        return [
            [name, plain(await getattr(reader, name)(*arguments, **keywords))]
            for name, arguments, keywords in asked
        ]


def main(url, namespace):
    with Reader(url, namespace, timeout=60) as reader:
        asked = list(calls(reader.topics()[0].id))
        blocking = [
            [name, plain(getattr(reader, name)(*arguments, **keywords))]
            for name, arguments, keywords in asked
        ]
    print(
        json.dumps({"blocking": blocking, "async": asyncio.run(ask_async(url, namespace, asked))})
    )


main(*sys.argv[1:])
