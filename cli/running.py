"""Commands that move events. Each imports what is slow to load only when it runs."""

from contextlib import closing
from typing import Annotated
from urllib.parse import urlsplit

from msgspec.structs import replace
from typer import Argument

from ..store import Settings, SettingsError
from ..stream.files import FileOptions
from ..stream.files.ordering import Ordered
from .intake import DryRun, Intake
from .options import AsJson
from .output import log_to_terminal, out, print_json, progress_bar

__all__: list[str] = []

Files = Annotated[
    list[str] | None, Argument(metavar="FILE...", help="`-` is standard input.", show_default=False)
]


def worker(settings: Settings) -> None:
    """Consume events, update the graph and publish lists, until stopped."""
    from ..stream.worker import run_worker

    log_to_terminal(with_times=True)
    run_worker(settings)


def up(settings: Settings) -> None:
    """Run an embedded broker, Valkey and a worker until stopped, to develop an app against."""
    from ..stream.embedded import embedded_kafka, embedded_redis
    from ..stream.worker import run_worker

    kafka_port = _local_port(f"//{settings.kafka}", "--kafka", 9092)
    redis_port = _local_port(settings.redis, "--redis", 6379)
    with embedded_kafka(kafka_port) as kafka, embedded_redis(redis_port) as redis:
        ready = f"ready: Kafka at {kafka}, topic {settings.topic}, Redis at {redis}. Ctrl-C stops."
        local = replace(settings, kafka=kafka, redis=redis)
        run_worker(local, on_ready=lambda: print(ready, flush=True))


def send(
    settings: Settings,
    reading: FileOptions,
    files: Files = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Produce the events in files, in time order, or those on standard input as they come."""
    from ..stream import Producer

    intake = Intake(files or ["-"], reading)
    if dry_run:
        intake.dry_run(as_json)
        return
    with Producer(settings.kafka, settings.topic) as producer:
        if files in (None, [], ["-"]):
            for event in intake:
                producer.send(event)
        else:
            with Ordered(intake) as events, progress_bar() as bar:
                for event in bar.track(events, events.count, description="sending"):
                    producer.send(event)
    if as_json:
        print_json({"events": intake.events, "bad": intake.bad, "files": intake.reports})
    else:
        out.print(f"sent {intake.events:,} events to {settings.topics[0]}")


def replay(
    settings: Settings,
    reading: FileOptions,
    files: Annotated[list[str], Argument(metavar="FILE...", help="`-` is standard input.")],
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Build lists from the events in files and publish them, with no broker."""
    intake = Intake(files, reading)
    if dry_run:
        intake.dry_run(as_json)
        return
    from ..stream.pipeline import Pipeline
    from ..stream.replay import replay as run_replay

    with closing(Pipeline(settings)) as pipeline, Ordered(intake) as events:
        pipeline.compile()
        with progress_bar() as bar:
            task = bar.add_task("replaying", total=events.count)
            run_replay(pipeline, events, intake.bad, lambda done: bar.update(task, completed=done))
        status = pipeline.status()
    if as_json:
        print_json(status)
    else:
        out.print(f"published {status.users:,} users and {status.items:,} items")


def _local_port(url: str, flag: str, default: int) -> int:
    try:
        parts = urlsplit(url)
        if parts.hostname in ("localhost", "127.0.0.1"):
            return default if parts.port is None else parts.port
    except ValueError:
        pass
    raise SettingsError(f"`up` starts its own servers, so {flag} must be one port on localhost")
