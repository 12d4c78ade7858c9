"""Running uvicorn in a thread, so that the main thread is free for signals or for a worker."""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple

import uvicorn
from starlette.types import ASGIApp

from ..store import RipplerecError, Settings, SettingsError, UnavailableError
from ..store.settings.web import WebSettings
from ..stream.kafka.security import security_options
from .app import app_with
from .guard import is_loopback
from .kafka import Kafka

__all__: list[str] = []

POLL_SECONDS = 0.2
"""Whether a server still runs is checked at this interval."""
STOP_SECONDS = 10
"""A server that is stopped gives the requests under way this long to finish."""
OPTIONS: dict[str, Any] = {
    "log_config": None,
    "access_log": False,
    "proxy_headers": False,
    "server_header": False,
    "ws": "none",
    "timeout_graceful_shutdown": STOP_SECONDS,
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
            time.sleep(POLL_SECONDS)
        raise RipplerecError(failure)

    def stop(self) -> None:
        """Have the server take no more requests. Any thread may call this. It does not wait."""
        self.server.should_exit = True


def listen(host: str, port: int, shares_port: bool = False) -> socket.socket:
    """Return a listening socket, on which connections wait until it is given to `serving`.

    Args:
        host: A name, or an IPv4 or IPv6 address.
        port: The port, or 0 for any free one.
        shares_port: Whether other such sockets may listen on the port too.

    Raises:
        UnavailableError: The address cannot be listened on.
    """
    try:
        with ExitStack() as unless_listening:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            listener = unless_listening.enter_context(socket.socket(family))
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if shares_port:
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            listener.bind((host.strip("[]"), port))
            listener.listen()
            unless_listening.pop_all()
    except (OSError, TypeError) as error:
        cause = getattr(error, "strerror", "that is no host name")
        raise UnavailableError(f"cannot listen on {host}:{port}: {cause}") from None
    return listener


def check_exposure(settings: WebSettings, host: str) -> None:
    """Raise `SettingsError` if other machines could reach `host` and `settings` have no token."""
    if not is_loopback(host) and not settings.secret("token"):
        raise SettingsError(
            f"{host!r} is not loopback, so it needs a token: set RIPPLEREC_TOKEN or `token_file`"
        )


def url_of(listener: socket.socket) -> str:
    """Return the address of the console that is served on a socket. It ends in a slash."""
    host, port, *_ = listener.getsockname()
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def app_to_serve(settings: Settings, writes: bool, admit: Admit | None = None) -> ASGIApp:
    """Return the HTTP API and the console. It has no connection and no thread until it serves.

    Args:
        settings: They say where Redis and Kafka are, and which token requests need.
        writes: Whether the server also takes events, and sends them to Kafka.
        admit: A function that sees each request's events first, and chooses those to send.
    """
    kafka = None
    if writes:
        security_options(settings)  # so that a file that cannot be read is reported at the start
        kafka = _AdmittingKafka(settings, admit) if admit else Kafka(settings)
    return app_with(settings, kafka)


def serving(
    settings: Settings, listener: socket.socket, writes: bool, admit: Admit | None = None
) -> AbstractContextManager[Server]:
    """Return the context in which `running` serves what `app_to_serve` gives."""
    return running(app_to_serve(settings, writes, admit), listener)


@contextmanager
def running(app: ASGIApp, listener: socket.socket) -> Iterator[Server]:
    """Serve an application during the block, and wait for the server to end after it.

    Args:
        app: The application.
        listener: The socket to accept connections on, from `listen`.
    """
    config = uvicorn.Config(app, **OPTIONS)
    uvicorn_log = logging.getLogger("uvicorn")
    uvicorn_log.setLevel(logging.ERROR)
    uvicorn_log.handlers = logging.getLogger("ripplerec").handlers
    uvicorn_server = uvicorn.Server(config)
    thread = threading.Thread(target=uvicorn_server.run, args=([listener],), daemon=True)
    server = Server(url_of(listener), thread, uvicorn_server)
    thread.start()
    try:
        yield server
    finally:
        server.stop()
        thread.join()
