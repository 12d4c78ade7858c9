"""Ports for servers that a test stops and starts again."""

import socket
import sys
from contextlib import contextmanager

from ripplerec.stream.embedded import HOST, free_port


@contextmanager
def held_port():
    """Give a port that nobody who asks for any free one is given, even while its server is down.

    On Linux, a server that sets SO_REUSEADDR can listen beside a socket that is only bound. Other
    systems refuse that, so there the port is free but not held.
    """
    if sys.platform != "linux":
        yield free_port()
        return
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((HOST, 0))
        yield holder.getsockname()[1]
