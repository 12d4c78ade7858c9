"""Holds each claim of health against what is really so."""

import bisect
import random
import threading
import time
from collections import Counter
from contextlib import suppress

import redis

from ripplerec.store import Reader, UnavailableError

GRACE_SECONDS = 7
"""How long a fault may go unnoticed: a request's time-out, the wait before it, and some slack."""
STALE_SECONDS = 11
HEALING_SECONDS = 180
CANARIES = 20


class Observer:
    """A claim is a 200 from `/readyz`, or a status with no problems. It is false if any holds:

    - Kafka or Redis has been away or full for longer than the grace.
    - Two workers of one shard have been ready for that long.
    - The status is stale.
    - Its `events` and `lag` leave out events that Kafka had that long before it was written.
    - It has no lag and nothing pending, and a canary of that age has no list.
    """

    def __init__(self, site, traffic, replayed):
        self.false_claims = []
        self._site = site
        self._traffic = traffic
        self._replayed = replayed
        self._reader = Reader(site.settings.redis, timeout=1)
        self._counts = Counter()
        self._last_single = dict.fromkeys(range(site.shards), time.time())
        self._closing = threading.Event()
        checks = (self._check_readiness, self._check_status)
        self._threads = [threading.Thread(target=self._run, args=[check]) for check in checks]
        for thread in self._threads:
            thread.start()

    def summary(self):
        counts = ", ".join(f"{count:,} {what}" for what, count in sorted(self._counts.items()))
        return f"{len(self.false_claims)} false claims of health; polls: {counts}"

    def wait_for_health(self):
        """Return how long it took, after the last fault's end, until all workers had it all."""
        self._site.wait_for_faults()
        start, events = time.monotonic(), self._replayed + len(self._traffic.sent)
        while not self._is_whole(events):
            if time.monotonic() - start > HEALING_SECONDS:
                raise AssertionError(f"it does not heal, with {events} events\n{self._describe()}")
            time.sleep(0.1)
        return time.monotonic() - start

    def close(self):
        self._closing.set()
        for thread in self._threads:
            thread.join()

    def _describe(self):
        lines = [repr(self._reader.status())]
        for worker in self._site.workers:
            probed = worker.probed
            figures = {name: probed.metric(name) for name in ("events_total", "lag_messages")}
            lines += [f"{worker.settings.state}: {probed.readiness()}, {figures}", probed.log]
        return "\n".join(lines)

    def _is_whole(self, events):
        workers = self._site.workers
        if not all(worker.probed for worker in workers):
            return False
        roles = Counter((worker.shard, *worker.probed.readiness()) for worker in workers)
        wanted = Counter((shard, 200, "ok\n") for shard in range(self._site.shards))
        wanted.update((each.shard, 503, "standing by\n") for each in workers[self._site.shards :])
        if roles != wanted or any(worker.probed.metric("lag_messages") for worker in workers):
            return False
        least = {}
        for worker in workers:
            applied = worker.probed.metric("events_total") or 0
            least[worker.shard] = min(applied, least.get(worker.shard, applied))
        if sum(least.values()) < events:
            return False
        status = self._reader.status()
        return status.events >= events and not (status.pending or status.lag or status.problems)

    def _run(self, check):
        while not self._closing.wait(0.1):
            try:
                with suppress(UnavailableError, redis.RedisError):
                    check()
            except Exception as error:
                self._refute("the observer", f"it failed with {error!r}")

    def _check_readiness(self):
        ready = Counter()
        for worker in self._site.workers:
            outages = self._lasting_outages()
            code, _ = worker.probed.readiness(timeout=0.3) if worker.probed else (0, "")
            self._counts["of /readyz"] += bool(code)
            self._counts["of /readyz in a lasting outage"] += bool(code and outages)
            if code == 200:
                ready[worker.shard] += 1
                self._counts["of /readyz that gave 200"] += 1
                for service in outages & self._lasting_outages():
                    self._refute(f"/readyz of shard {worker.shard}", f"{service} is unusable")
        for shard, last_single in self._last_single.items():
            if ready[shard] < 2:
                self._last_single[shard] = time.time()
            elif time.time() - last_single > GRACE_SECONDS:
                self._refute("/readyz", f"both workers of shard {shard} are ready")

    def _check_status(self):
        outages, losses, asked_at = self._lasting_outages(), self._site.losses, time.time()
        status = self._reader.status()
        self._counts["of the status"] += 1
        self._counts["of the status in a lasting outage"] += bool(outages)
        if status.problems or not status.ts:
            return
        self._counts["of the status that had no problems"] += 1
        if asked_at - status.ts > STALE_SECONDS:
            self._refute("the status", f"it is {asked_at - status.ts:.0f} s old")
        for service in outages & self._lasting_outages():
            if status.ts - self._site.outages.get(service, status.ts) > GRACE_SECONDS:
                self._refute("the status", f"{service} is unusable")
        bursts = self._traffic.acknowledged
        bursts = bursts[: bisect.bisect(bursts, (status.ts - GRACE_SECONDS,))]
        known = status.events + status.held_events + status.lag
        if bursts and (left := self._replayed + bursts[-1][1] - known) > 0:
            self._refute("the status", f"its lag of {status.lag} leaves out {left} events")
        if bursts and not status.lag and not status.pending:
            self._counts["of the status that had nothing left to do"] += 1
            chosen = [*bursts[-CANARIES:], *random.choices(bursts, k=CANARIES)]
            keys = [f"{self._site.settings.namespace}:user:{canary}" for *_, canary in chosen]
            missing = self._site.client.mget(keys).count(None)
            if missing and losses == self._site.losses and losses % 2 == 0:
                self._refute("the status", f"{missing} canaries have no list")

    def _lasting_outages(self):
        began = self._site.outages.copy()
        return {service for service, at in began.items() if time.time() - at > GRACE_SECONDS}

    def _refute(self, who, why):
        self.false_claims.append(f"{time.strftime('%X')} {who} claims health, but {why}")
        print(self.false_claims[-1], flush=True)
