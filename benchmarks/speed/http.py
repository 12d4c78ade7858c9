"""`serve` under a bounded load on loopback, beside a route of its own that does one bare `GET`.

Each ratio is of two routes of one server, so both have the same processes and middleware.
The baseline is an ordinary FastAPI route. Lists have a shortcut, `web/shortcuts.py`, around
FastAPI's handling of parameters. So a second baseline does its `GET` without that handling too.
The kernels are compiled beforehand, and no worker writes meanwhile.
"""

import asyncio
import re
import sys
import time
from itertools import cycle, product
from pathlib import Path

import numpy as np
import redis.asyncio
from fastapi import Response

from benchmarks.speed.reading import EVENTS, REQUESTS, known_users, publish
from benchmarks.speed.timing import compare, first_watches
from ripplerec.store import Reader, Settings
from ripplerec.store.compiled.routines import compiled_routines
from ripplerec.stream.embedded import HOST, free_port, server
from ripplerec.web import create_app
from ripplerec.web.processes import serving_in_processes
from ripplerec.web.server import listen, running
from tests.support.servers import redis_server

CONNECTIONS = 8
"""For each process."""
SECONDS = 4
PROCESSES = (1, 2)
FIGURES = ("requests/s", "p90 ms", "p99 ms")


def serve(url, port, processes):
    app, client = create_app(Settings.of(redis=url)), redis.asyncio.Redis.from_url(url)

    @app.get("/v1/bare")
    async def bare(user: str):
        return Response(await client.get(f"ripplerec:user:{user}"), media_type="application/json")

    async def unparsed(request):
        return await bare(request.query_params["user"])

    app.add_route("/v1/unparsed", unparsed)
    routes = app.router.routes
    routes[:] = [*routes[-2:], *routes[:-2]]  # so that they are found at least as fast
    listener = listen(HOST, port)
    with (
        running(app, listener) if processes == 1 else serving_in_processes(app, listener, processes)
    ) as started:
        started.wait()


async def load(port, paths, connections):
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

    await asyncio.gather(*(ask() for _ in range(connections)))
    return len(taken) / SECONDS, *(1000 * np.percentile(taken, [90, 99]))


def requests(runs):
    events = first_watches("globo")[:EVENTS]
    users = known_users(events)[:REQUESTS]
    baselines = {
        "a bare GET": [f"bare?user={user}" for user in users],
        "one without FastAPI's parameters": [f"unparsed?user={user}" for user in users],
    }
    lists = {
        "known users": [f"recommendations?user={user}" for user in users],
        "first views": [f"recommendations?recent={event.item}" for event in events[-REQUESTS:]],
    }
    compiled_routines()
    with redis_server("redis-server") as url:
        publish(url, events)
        with Reader(url) as reader:
            assert reader._fetcher.latest().model(), "the learned ranker must serve"
        for processes in PROCESSES:
            found = measure(url, processes, baselines | lists, runs)
            for name, baseline in product(lists, baselines):
                for what, ours, theirs in zip(FIGURES, found[name], found[baseline], strict=True):
                    compare(f"HTTP, --workers {processes}, {name}, {what}", ours, baseline, theirs)


def measure(url, processes, routes, runs):
    """By route, each of `FIGURES` in each run. The routes take turns."""
    port = free_port()
    connections = CONNECTIONS * processes
    code = f"import sys; sys.path.append({str(Path.cwd())!r}); from {__name__} import serve; "
    line = [sys.executable, "-c", f"{code}serve({url!r}, {port}, {processes})"]
    with server("serve", line, port):
        found = [
            [asyncio.run(load(port, paths, connections)) for paths in routes.values()]
            for _ in range(runs + 1)
        ]
    return dict(zip(routes, np.transpose(found[1:], (1, 2, 0)), strict=True))  # the first warms up
