"""One topic and one namespace, and the commands of any version that an operator runs on them."""

import json
import os
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from ripplerec.stream.embedded import HOST, child, free_port
from tests.support.events import event, watch
from tests.support.faults import mixed_events
from tests.support.waiting import while_running
from tests.support.web import http

WAIT_SECONDS = 120
COMMAND = ("-m", "ripplerec.cli")
ERASED = "gone"
ITEMS = [f"i{group}-{number}" for group in range(8) for number in range(3)]
USERS = [ERASED, *(f"u{group}-{number}" for group in range(8) for number in range(3))]


def history():
    """Events of every type, at the times 1, 2, 3 and so on."""
    events = [watch(ERASED, item) for item in ITEMS[:4]]
    events += mixed_events(3000)
    for number, item in enumerate(ITEMS):
        land = {"land": "fr" if number % 2 else "de"}
        events.append(event("item", item=item, title=f"Film {number}", tags=["x"], attributes=land))
    events += [
        watch("u0-0", "i1-5", fraction=0.1),
        watch("u0-0", "i1-6", fraction=0.5, weight=3),
        event("dislike", user="u0-1", item="i0-7"),
        event("link", kind="user", source="u1-0", target="u1-1", weight=2),
        event("link", kind="tag", source="t1", target="t2"),
        event("remove_item", item=ITEMS[-1]),
        event("erase_user", user=ERASED),
    ]
    return [fields | {"ts": ts} for ts, fields in enumerate(events, 1)]


class Worker:
    def __init__(self, process, output, port):
        self.process = process
        self._output = output
        self._monitor = f"http://{HOST}:{port}"

    @property
    def log(self):
        return os.pread(self._output.fileno(), 10**7, 0).decode()

    def get(self, path):
        with http(self._monitor) as client:
            return client.get(path)

    def wait_until(self, reached):
        """The worker must keep running meanwhile."""
        while_running(self, reached, WAIT_SECONDS)

    def wait_for_line(self, text):
        self.wait_until(lambda: text in self.log)
        return next(line for line in self.log.splitlines() if text in line)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(WAIT_SECONDS) == 0, self.log


class Deployment:
    """Commands get only its places, so that each version runs on its own defaults."""

    def __init__(self, settings, reader):
        self.settings = settings
        self.reader = reader
        self._workers = ExitStack()
        places = ("kafka", "topic", "redis", "namespace")
        self._flags = [f"--{name}={getattr(settings, name)}" for name in places]

    def run(self, version, *arguments):
        return version.python(*COMMAND, *arguments, *self._flags)

    def replay(self, version, events, state):
        Path("history.jsonl").write_text("".join(f"{json.dumps(one)}\n" for one in events))
        self.run(version, "replay", "history.jsonl", f"--state={state}")

    def start(self, version, state, *flags, command=COMMAND):
        port = free_port()
        line = [sys.executable, "-P", *command, "worker", f"--state={state}", f"--monitor={port}"]
        output = self._workers.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        process = child([*line, *flags, *self._flags], output, env=version.variables)
        worker = Worker(self._workers.enter_context(process), output, port)
        worker.wait_for_line("metrics are at")
        return worker

    def settle(self, workers, events, rejected=0):
        """Wait until these workers publish, and have written all that follows from the events."""
        for worker in workers:
            worker.wait_until(lambda worker=worker: worker.get("/readyz").status_code == 200)
        since = time.time()

        def is_settled():
            status = self.reader.status()
            has_all = status.events >= len(events) and status.rejected >= rejected
            return has_all and status.ts > since and not status.pending

        workers[0].wait_until(is_settled)

    def answers(self, version):
        places = {"redis": self.settings.redis, "namespace": self.settings.namespace}
        return version.script("answers.py", places | {"users": USERS, "items": ITEMS})

    def rejected(self, version):
        return json.loads(self.run(version, "rejected", "--json"))

    def close(self):
        self._workers.close()
