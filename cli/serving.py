"""The commands `serve` and `up`, which serve HTTP until they are stopped."""

import signal
import socket
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from msgspec.structs import replace
from typer import Option

from ..store import Settings, SettingsError, UnavailableError
from ..stream.files import FileOptions
from ..stream.files.ordering import Ordered
from ..stream.position import Recovery
from .intake import Files, Intake
from .output import say
from .watchdog import watching

__all__: list[str] = []

# The default address of the HTTP API and the console.
HOST = "127.0.0.1"
PORT = 8000
MAX_WORKERS = 256
"""A larger `--workers` is taken for a slip, such as a port in its place."""


def serve(
    given: dict[str, Any],
    host: Annotated[str, Option(help="Any but loopback needs the setting `token`.")] = HOST,
    port: Annotated[int, Option(min=0, max=65535, help="0 takes a free one.")] = PORT,
    workers: Annotated[
        int, Option(min=1, max=MAX_WORKERS, help="How many processes serve. Each uses one core.")
    ] = 1,
) -> None:
    """Serve the HTTP API and the console. With --kafka it also takes events."""
    from ..web.processes import serving_in_processes
    from ..web.server import app_to_serve, check_exposure, listen, running

    settings = Settings.of(**given)
    writes = "kafka" in given
    check_exposure(settings, host)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        listener = listen(host, port)
        app = app_to_serve(settings, writes)
        is_alone = workers == 1
        serving = (
            running(app, listener) if is_alone else serving_in_processes(app, listener, workers)
        )
        with serving as server:
            processes = "" if is_alone else f" in {workers} processes"
            abilities = (
                f"events go to {settings.topics[0]}" if writes else "reads only (no --kafka)"
            )
            print(f"ready: {server.url}{processes}, {abilities}. Ctrl-C stops.", flush=True)
            server.wait()


def up(
    given: dict[str, Any],
    reading: FileOptions,
    recovery: Recovery,
    files: Files = None,
    sample: Annotated[bool, Option("--sample", help="Generate titles and viewers.")] = False,
    port: Annotated[
        int | None, Option(min=0, max=65535, help=f"Of the console. Default: {PORT}, if it is free")
    ] = None,
) -> None:
    """Run an embedded broker and Redis, a worker and the console, and load any files."""
    from ..stream.deletions.erased import ErasedUsers
    from ..stream.deletions.journal import open_journal
    from ..stream.embedded import on_embedded, running_kafka, running_redis, scratch_folder
    from ..stream.kafka.bulk import send_in_bulk
    from ..stream.kafka.topic_creation import create_event_topics
    from ..stream.sample_site import playing_sample, with_sample_site
    from ..stream.worker import run_worker
    from ..web.server import serving

    settings = Settings.of(**given)
    if sample:
        settings = with_sample_site(settings)
    kafka_port = _local_port(f"//{settings.kafka}", "--kafka", 9092)
    redis_port = _local_port(settings.redis, "--redis", 6379)
    keeps_state = not sample or "state" in given
    # The sample's users are not those of a state that the folder may hold.
    erased = ErasedUsers(Path(settings.state, "erased" if keeps_state else "erased-from-sample"))
    with ExitStack() as stack:
        listener = stack.enter_context(_console_socket(port))
        if not keeps_state:
            settings = replace(settings, state=stack.enter_context(scratch_folder()))
        with Ordered(Intake(files or [], reading)) as events:
            journal = stack.enter_context(
                open_journal(Path(settings.state), erased, replays=not recovery.rebuild)
            )
            kafka = stack.enter_context(running_kafka(kafka_port))
            redis = stack.enter_context(running_redis(redis_port))
            settings = on_embedded(settings, kafka.address, redis.address)
            create_event_topics(settings, settings.input_topics)  # The broker is our own.
            if events.count:
                send_in_bulk(settings, erased.left_out_of(events))
        if sample:
            say("The sample is generated: its titles and viewers are made up.")
            stack.enter_context(playing_sample(settings, erased))
        server = stack.enter_context(serving(settings, listener, writes=True, admit=journal.admit))
        addresses = f"Kafka at {kafka.address}, topic {settings.topic}, Redis at {redis.address}"
        ready = f"ready: {addresses}. Ctrl-C stops.\nconsole: {server.url}"
        with watching([kafka, redis, server], on_failure=server.stop):
            run_worker(
                settings,
                recovery._replace(adopt_log=True),  # the broker starts empty, so its log is another
                on_ready=lambda: print(ready, flush=True),
                journal=journal,
            )


def _console_socket(port: int | None) -> socket.socket:
    """Listen on `port`, or with None on the default port if it is free, and else on any."""
    from ..web.server import listen

    if port is not None:
        return listen(HOST, port)
    try:
        return listen(HOST, PORT)
    except UnavailableError:
        return listen(HOST, 0)


def _local_port(url: str, flag: str, default: int) -> int:
    """Return the port on which `up` is to start one of its servers.

    Args:
        url: The server's address, as the settings give it.
        flag: The flag that sets that address, for the message.
        default: The port to use if the address has none.

    Raises:
        SettingsError: The address is not one port on localhost.
    """
    try:
        parts = urlsplit(url)
        if parts.hostname in ("localhost", "127.0.0.1"):
            return default if parts.port is None else parts.port
    except ValueError:
        pass
    raise SettingsError(f"`up` starts its own servers, so {flag} must be one port on localhost")
