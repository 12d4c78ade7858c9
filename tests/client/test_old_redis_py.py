"""Connections behave with the oldest redis-py as they do with the newest."""

import os
import socket
import socketserver
import threading
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path

import pytest
import trustme

from ripplerec.stream.embedded import HOST, free_port
from tests.support import redis_servers

STATUS = Path(__file__).with_name("scripts") / "status.py"
BOTH_READ = ["ok", "ok"]


def outcomes(environment, url):
    return environment.python(STATUS, url).splitlines()


@pytest.mark.skipif(
    os.environ.get("RIPPLEREC_TEST_REDIS") != "redis-server",
    reason="needs a server with TLS: set RIPPLEREC_TEST_REDIS=redis-server",
)
@pytest.mark.parametrize("kind", ["server", "cluster", "sentinel"])
def test_tls_takes_a_certificate_with_its_key_and_checks_the_hosts_name(oldest, tmp_path, kind):
    """A cluster and a sentinel name the server by its address, which only one certificate has."""
    authority = trustme.CA()
    ca = tmp_path / "ca.pem"
    authority.cert_pem.write_to_path(ca)
    right = tmp_path / "right.pem"
    wrong = tmp_path / "wrong.pem"
    authority.issue_cert("localhost", HOST).private_key_and_cert_chain_pem.write_to_path(right)
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(wrong)
    tls = {"tls-cert-file": right, "tls-key-file": right, "tls-ca-cert-file": ca}
    port = free_port()
    options = tls | {"tls-port": port}
    if kind == "cluster":
        options |= {"cluster-enabled": "yes", "cluster-port": free_port(), "tls-cluster": "yes"}
    words = [word for name, value in options.items() for word in (f"--{name}", str(value))]
    with ExitStack() as stack:
        server = stack.enter_context(redis_servers.node(*words)).client
        url = f"rediss://{HOST}:{port}"
        if kind == "cluster":
            server.execute_command("CLUSTER ADDSLOTS", *range(16384))
            redis_servers.wait_until(
                lambda: server.execute_command("CLUSTER INFO")["cluster_state"] == "ok"
            )
            url = f"rediss://localhost:{port}"
        elif kind == "sentinel":
            sentinel_port = free_port()
            options = tls | {"tls-port": sentinel_port, "tls-replication": "yes"}
            lines = [f"{name} {value}" for name, value in options.items()]
            lines.append(f"sentinel monitor lists {HOST} {port} 1")
            stack.enter_context(redis_servers.sentinel(tmp_path, *lines))
            url = f"rediss+sentinel://localhost:{sentinel_port}/lists"
        url += f"?ssl_ca_certs={ca}&ssl_certfile={right}"
        assert outcomes(oldest, url) == BOTH_READ

        server.execute_command(
            "CONFIG SET", "tls-cert-file", str(wrong), "tls-key-file", str(wrong)
        )
        blocking, awaited = outcomes(oldest, url)
        assert blocking.startswith("cannot use Redis")
        assert awaited.startswith("cannot use Redis")
        for waiver in ("ssl_check_hostname=false", "ssl_cert_reqs=none"):
            assert outcomes(oldest, f"{url}&{waiver}") == BOTH_READ


def test_a_connection_that_breaks_during_a_read_is_tried_once_more(oldest):
    is_doomed = cycle([True, False])

    class Relay(socketserver.BaseRequestHandler):
        """Hangs up on the first read of every other connection."""

        def handle(self):
            hangs_up = next(is_doomed)
            with socket.create_connection((HOST, node.port)) as upstream:
                while command := self.request.recv(65536):
                    if hangs_up and b"MGET" in command:
                        return
                    upstream.sendall(command)
                    self.request.sendall(upstream.recv(65536))

    with redis_servers.node() as node, socketserver.ThreadingTCPServer((HOST, 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        try:
            assert outcomes(oldest, f"redis://{HOST}:{relay.server_address[1]}") == BOTH_READ
        finally:
            relay.shutdown()
