"""`serve` under a bounded load on loopback, beside a route of its own that does one bare `GET`."""

import asyncio
import re
import sys
import time
from itertools import cycle
from pathlib import Path

import numpy as np
import redis.asyncio
import uvicorn
from fastapi import Response

from benchmarks.speed.reading import EVENTS, REQUESTS, known_users, publish
from benchmarks.speed.timing import compare, first_watches
from ripplerec.store import Settings
from ripplerec.stream.embedded import HOST, free_port, server
from ripplerec.web import create_app
from ripplerec.web.server import OPTIONS
from tests.support.servers import redis_server

CONNECTIONS = 8
SECONDS = 4


def serve(url, port):
    app, client = create_app(Settings.of(redis=url)), redis.asyncio.Redis.from_url(url)

    @app.get("/v1/bare")
    async def bare(user: str):
        return Response(await client.get(f"ripplerec:user:{user}"), media_type="application/json")

    app.router.routes.insert(0, app.router.routes.pop())  # so that it is found at least as fast
    uvicorn.run(app, host=HOST, port=int(port), **OPTIONS)


async def load(port, paths):
    """Each connection asks again once answered. Gives requests/s, and p90 and p99 in ms."""
    taken, turns, end = [], cycle(paths), time.perf_counter() + SECONDS

    async def ask():
        answers, requests = await asyncio.open_connection(HOST, port)
        while (start := time.perf_counter()) < end:
            requests.write(f"GET /v1/{next(turns)} HTTP/1.1\r\nHost: {HOST}\r\n\r\n".encode())
            head = await answers.readuntil(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 200")
            await answers.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
            taken.append(time.perf_counter() - start)
        requests.close()

    await asyncio.gather(*(ask() for _ in range(CONNECTIONS)))
    return len(taken) / SECONDS, *(1000 * np.percentile(taken, [90, 99]))


def requests(runs):
    events, port = first_watches("globo")[:EVENTS], free_port()
    users = known_users(events)[:REQUESTS]
    routes = {
        "a bare GET": [f"bare?user={user}" for user in users],
        "known users": [f"recommendations?user={user}" for user in users],
        "first views": [f"recommendations?recent={event.item}" for event in events[-REQUESTS:]],
    }
    with redis_server("redis-server") as url:
        publish(url, events)
        code = f"import sys; sys.path.append({str(Path.cwd())!r}); from {__name__} import serve; "
        with server("serve", [sys.executable, "-c", f"{code}serve({url!r}, {port})"], port):
            found = [[asyncio.run(load(port, p)) for p in routes.values()] for _ in range(runs + 1)]
    bare, *others = np.transpose(found[1:], (1, 2, 0))  # the first run warms the caches
    for name, ours in zip(list(routes)[1:], others, strict=True):
        for what, mine, theirs in zip(("requests/s", "p90 ms", "p99 ms"), ours, bare, strict=True):
            compare(f"HTTP, {name}, {what}", mine, "a bare GET", theirs)
