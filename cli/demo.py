"""The `demo` command, which runs the whole pipeline on embedded servers."""

import os
import shlex
import shutil
import sys
import time
from collections import deque
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from msgspec.structs import replace

from ..store import FileError, Recommendations, Settings, Status
from ..store.events import Event, Watch
from ..stream.files import FileOptions
from ..stream.files.ordering import Ordered
from .intake import DryRun, Files, Intake
from .options import AsJson
from .output import out, plain, print_json, print_topics, progress_bar, say, table
from .serving import HOST, PORT
from .watchdog import watching

if TYPE_CHECKING:
    from ..store import Reader
    from ..stream import Producer
    from ..stream.launch import RunningWorker

__all__: list[str] = []

SHOWN = 6
"""The demo shows this many items of a list, and this many topics."""
NEWCOMER = "ripplerec-demo-newcomer"
"""The id of the user who watches something for the first time."""


class ListChange(NamedTuple):
    """A user's list before and after one watch."""

    user: str
    item: str
    before: Recommendations
    after: Recommendations
    milliseconds: float
    """The time from sending the watch until the new list had been read."""


def demo(
    settings: Settings,
    reading: FileOptions,
    files: Files = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Stream a generated sample, or your own log, through the whole pipeline and show results."""
    from ..stream import Producer
    from ..stream.embedded import on_embedded, running_kafka, running_redis, scratch_folder
    from ..stream.launch import launch_worker
    from ..stream.sample import generate_sample

    intake = Intake(files or [], reading)
    if dry_run:
        intake.dry_run(as_json)
        return
    with ExitStack() as stack:
        kafka = stack.enter_context(running_kafka())
        redis = stack.enter_context(running_redis())
        state = stack.enter_context(scratch_folder())
        events = stack.enter_context(Ordered(intake if files else generate_sample()))
        if not events.count:
            raise FileError("there are no events to show")
        if not files:
            say(f"Using {events.count:,} generated events: the titles and users are made up.")
        say(f"Started a broker at {kafka.address} and {redis.name} at {redis.address}.")
        say("Starting the worker. The first time, it compiles its kernels for a minute or two.")
        settings = on_embedded(settings, kafka.address, redis.address)
        worker = stack.enter_context(
            launch_worker(replace(settings, state=state, monitor="off", input=""))
        )
        stack.enter_context(watching([kafka, redis]))
        producer = stack.enter_context(Producer(settings=settings))
        last_watches = _send_and_wait(events, events.count, producer, worker)
        status = worker.settled(events.count)
        changes = _watch_as_two_users(last_watches, producer, worker)
        if as_json:
            shown = {name: change._asdict() for name, change in changes.items()}
            print_json({"status": status, "topics": worker.reader.topics(SHOWN), **shown})
        else:
            _print_results(status, changes, worker.reader)
            up_command = shlex.join([_program(), "up", *(files or ["--sample"])])
            out.print(
                f"To see it in the console, run `{plain(up_command)}`", soft_wrap=True, end=" "
            )
            out.print(f"and open http://{HOST}:{PORT}/", soft_wrap=True)


def _program() -> str:
    """Return what the user can type to run `ripplerec`, which need not be on the PATH."""
    runs_by_name = shutil.which("ripplerec") or Path(sys.argv[0]).name != "ripplerec"
    return "ripplerec" if runs_by_name else os.path.relpath(sys.argv[0])


def _send_and_wait(
    events: Iterable[Event], count: int, producer: "Producer", worker: "RunningWorker"
) -> list[Watch]:
    """Send the events, and wait until they are applied. Return the last watches, newest first."""
    watches: deque[Watch] = deque(maxlen=1000)
    worker.wait_until(lambda status: status.ts)
    with progress_bar() as bar:
        task = bar.add_task("Kafka → worker → Redis", total=count)

        def show_progress(status: Status) -> bool:
            bar.update(task, completed=status.events + status.held_events)
            return status.events >= count

        for sent, event in enumerate(events):
            producer.send(event)
            if isinstance(event, Watch):
                watches.appendleft(event)
            if not sent % 500:
                show_progress(worker.reader.status())
        producer.flush()
        worker.wait_until(show_progress)
    return list(watches)


def _watch_as_two_users(
    watches: list[Watch], producer: "Producer", worker: "RunningWorker"
) -> dict[str, ListChange]:
    """Send a watch by a known user and one by a newcomer, and return how their lists change.

    The known user watches something that is popular but far from their taste. `watches` are the
    last ones of the log, newest first, from whose users they are chosen.
    """
    reader = worker.reader
    popular = reader.trending(100).items
    if not (watches and popular):
        return {}

    def watch(user: str, item: str) -> ListChange:
        before = reader.recommend(user, SHOWN)
        applied = reader.status().events
        start = time.perf_counter()
        # Just after the log's end, so that an old log's history does not count as long past.
        producer.watch(user, item, ts=watches[0].ts and watches[0].ts + 1)
        worker.wait_until(lambda status: status.events > applied)
        after = reader.recommend(user, SHOWN)
        milliseconds = round(1000 * (time.perf_counter() - start), 1)
        return ListChange(user, item, before, after, milliseconds)

    changes = {}
    for user in dict.fromkeys(event.user for event in watches):
        unseen = reader.recommend(user, 1000)
        if unseen.source == "adsorption" and unseen.items:
            low_ranked = unseen.items[40:]
            surprise = next((item for item in popular if item in low_ranked), unseen.items[-1])
            changes["returning"] = watch(user, surprise)
            popular = [item for item in popular if item != surprise] or popular
            break
    changes["newcomer"] = watch(NEWCOMER, popular[len(popular) // 10])
    return changes


def _print_results(status: Status, changes: dict[str, ListChange], reader: "Reader") -> None:
    """Print the size of the graph, its largest topics, and each list before and after a watch."""
    out.print(f"\n{status.users:,} users, {status.items:,} items and {status.watches:,} watches.")
    if topics := reader.topics(2):
        out.print(f"\nThe largest of {len(topics):,} topics.", style="bold")
        topics = topics[:SHOWN]
        print_topics(topics, reader.titles(item for topic in topics for item in topic.items))
    for name, change in changes.items():
        items = [change.item, *change.before.items, *change.after.items]
        titles = {item: plain(item) for item in items}
        titles |= {item: plain(title) for item, title in reader.titles(items).items()}
        who = "A newcomer" if name == "newcomer" else f"User {plain(change.user)}"
        out.print(f"\n{who} watches “{titles[change.item]}”.", style="bold")
        rows = table(
            f"before ({change.before.source})",
            f"{change.milliseconds:.0f} ms later ({change.after.source})",
        )
        for pair in zip_longest(change.before.items, change.after.items):
            rows.add_row(*(titles.get(item, "") for item in pair))
        out.print(rows)
    demo_command = shlex.join([_program(), "demo", "FILE"])
    out.print(f"\nFor your own log, run `{plain(demo_command)}`.", soft_wrap=True)
