"""A single Apache Kafka broker in KRaft mode on loopback, from the jars on Maven Central."""

import hashlib
import signal
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from ripplerec.store import UnavailableError
from ripplerec.stream.embedded import HOST, server
from tests.support.ports import held_port

POM = Path(__file__).with_suffix(".pom.xml")
CLUSTER_ID = "cmlwcGxlcmVjLXRlc3RzLw"
START_SECONDS = 180
"""A start takes 4 s alone, and 30 s or more with a log to recover while other tests run."""


def resolve_jars():
    digest = hashlib.sha256(POM.read_bytes()).hexdigest()[:12]
    folder = POM.parents[2] / "build" / f"kafka-{digest}"
    if not folder.exists():
        partial = folder.with_suffix(".partial")
        goal = ["dependency:copy-dependencies", f"-DoutputDirectory={partial}"]
        subprocess.run(["mvn", "-q", "-B", "-f", POM, *goal], check=True)
        partial.rename(folder)
    return folder


class ApacheKafka:
    """It can be killed and started again on the same port and log.

    `secured` names the protocols of more listeners, and `classes` a folder of plug-ins.
    """

    def __init__(self, secured=(), formatting=(), classes=None, **properties):
        self._ports = ExitStack()
        ports = {name: self._ports.enter_context(held_port()) for name in ["PLAINTEXT", *secured]}
        controller = self._ports.enter_context(held_port())
        self._port = ports["PLAINTEXT"]
        self.addresses = {name: f"{HOST}:{port}" for name, port in ports.items()}
        self.address = self.addresses["PLAINTEXT"]
        listeners = ",".join(f"{protocol}://{at}" for protocol, at in self.addresses.items())
        self._folder = tempfile.TemporaryDirectory(prefix="ripplerec-kafka-")
        self._config = Path(self._folder.name, "server.properties")
        self._messages = Path(self._folder.name, "messages.txt")
        self._running = ExitStack()
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{HOST}:{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://{HOST}:{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": ",".join(
                ["CONTROLLER:PLAINTEXT", *(f"{name}:{name}" for name in self.addresses)]
            ),
            "log.dirs": Path(self._folder.name, "log"),
            "auto.create.topics.enable": "false",
            "broker.session.timeout.ms": 3000,
            "broker.heartbeat.interval.ms": 500,
            "group.initial.rebalance.delay.ms": 0,
            "log.cleaner.backoff.ms": 500,
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            **properties,
        }
        self._config.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
        class_path = f"{resolve_jars()}/*" + (f":{classes}" if classes else "")
        self._java = ["java", "-Xmx1g", "-XX:+UseSerialGC", "-cp", class_path]
        tool = ["kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", self._config]
        line = [*self._java, *tool, *formatting]
        done = subprocess.run(line, capture_output=True, text=True, timeout=START_SECONDS)
        assert done.returncode == 0, f"{done.stdout}\n{done.stderr[-3000:]}"

    def start(self):
        logging = f"-Dorg.slf4j.simpleLogger.logFile={self._messages}"
        command = [*self._java, logging, "kafka.Kafka", str(self._config)]
        self._messages.write_text("")
        try:
            starting = server("Apache Kafka", command, self._port, START_SECONDS)
            self._process = self._running.enter_context(starting)
        except UnavailableError as error:
            lines = self._messages.read_text(errors="replace").splitlines()
            causes = [line for line in lines if "ERROR" in line or "Exception" in line]
            error.add_note("\n".join([*causes[:8], "...", *lines[-8:]]))
            raise

    def start_if_ended(self):
        if self._process.poll() is not None:
            self._running.close()
            self.start()

    def kill(self):
        self._process.kill()
        self._running.close()

    def pause(self):
        """Hang: connections stay open and new ones are accepted, and nothing is answered."""
        self._process.send_signal(signal.SIGSTOP)

    def resume(self):
        self._process.send_signal(signal.SIGCONT)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        self._ports.close()
        self._folder.cleanup()
