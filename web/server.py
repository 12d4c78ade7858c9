"""Running uvicorn in a thread, so that the main thread is free for signals or for a worker."""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import uvicorn

from ..store import RipplerecError, Settings, SettingsError, UnavailableError
from ..store.settings.web import WebSettings
from ..stream.kafka.security import security_options
from .app import app_with
from .guard import is_loopback
from .kafka import Kafka

__all__: list[str] = []

OPTIONS: dict[str, Any] = {
    "log_config": None,
    "access_log": False,
    "proxy_headers": False,
    "server_header": False,
    "ws": "none",
    "timeout_graceful_shutdown": 10,
}
"""The options that uvicorn is run with."""

Admit = Callable[[list[Any]], list[Any]]
"""A function that takes a request's events, and returns those to send. It may block."""


class _AdmittingKafka(Kafka):
    """A client of Kafka that passes events through an `Admit` function before it sends them."""

    def __init__(self, settings: Settings, admit: Admit) -> None:
        super().__init__(settings)
        self._admit = admit

    async def deliver(self, events: list[Any]) -> dict[int, str]:
        admitted = await asyncio.to_thread(self._admit, events)
        return await super().deliver(admitted)


class Server(NamedTuple):
    """An HTTP server that runs in a thread of its own."""

    url: str
    """The address of the console, which ends in a slash."""
    thread: threading.Thread
    server: uvicorn.Server

    def failure(self) -> str:
        """Return a message if the server has ended without being asked to, or else an empty one."""
        is_healthy = self.thread.is_alive() or self.server.should_exit
        return "" if is_healthy else "the HTTP server has stopped"

    def wait(self) -> None:
        """Block until a signal interrupts the call.

        Raises:
            RipplerecError: The server has ended without being asked to.
        """
        while not (failure := self.failure()):
            time.sleep(0.2)
        raise RipplerecError(failure)

    def stop(self) -> None:
        """Have the server take no more requests. Any thread may call this. It does not wait."""
        self.server.should_exit = True


def listen(host: str, port: int) -> socket.socket:
    """Return a listening socket, on which connections wait until it is given to `serving`.

    Args:
        host: A name, or an IPv4 or IPv6 address.
        port: The port, or 0 for any free one.

    Raises:
        UnavailableError: The address cannot be listened on.
    """
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    try:
        listener.bind((host.strip("[]"), port))
        listener.listen()
    except (OSError, TypeError) as error:
        listener.close()
        cause = getattr(error, "strerror", "that is no host name")
        raise UnavailableError(f"cannot listen on {host}:{port}: {cause}") from None
    return listener


def check_exposure(settings: WebSettings, host: str) -> None:
    """Raise `SettingsError` if other machines could reach `host` and `settings` have no token."""
    if not is_loopback(host) and not settings.secret("token"):
        raise SettingsError(
            f"{host!r} is not loopback, so it needs a token: set RIPPLEREC_TOKEN or `token_file`"
        )


@contextmanager
def serving(
    settings: Settings, listener: socket.socket, writes: bool, admit: Admit | None = None
) -> Iterator[Server]:
    """Serve the HTTP API and the console during the block, and wait for the server to end after it.

    Args:
        settings: They say where Redis and Kafka are, and which token requests need.
        listener: The socket to accept connections on, from `listen`.
        writes: Whether the server also takes events, and sends them to Kafka.
        admit: A function that sees each request's events first, and chooses those to send.
    """
    kafka = None
    if writes:
        security_options(settings)  # so that a file that cannot be read is reported at the start
        kafka = _AdmittingKafka(settings, admit) if admit else Kafka(settings)
    config = uvicorn.Config(app_with(settings, kafka), **OPTIONS)
    uvicorn_log = logging.getLogger("uvicorn")
    uvicorn_log.setLevel(logging.ERROR)
    uvicorn_log.handlers = logging.getLogger("ripplerec").handlers
    server = uvicorn.Server(config)
    host, port, *_ = listener.getsockname()
    url_host = f"[{host}]" if ":" in host else host
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    running = Server(f"http://{url_host}:{port}/", thread, server)
    try:
        yield running
    finally:
        running.stop()
        thread.join()
