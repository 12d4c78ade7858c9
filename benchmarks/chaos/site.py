"""A broker, a Redis and some supervised workers, and the faults that can befall them."""

import math
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress

import redis
from kafka import KafkaAdminClient
from kafka.errors import UnknownTopicOrPartitionError
from msgspec.structs import replace

from ripplerec.store import Settings
from ripplerec.stream.embedded import HOST, redis_command, server
from tests.support.apache_kafka import ApacheKafka
from tests.support.ports import held_port
from tests.support.probes import probed

EXPECTED_EXITS = {
    "another process has taken over": ("fenced", None),
    "cannot use Kafka": ("Kafka was away at the start", "kafka"),
    "Redis at": ("Redis was away at the start", "redis"),
}
"""By a log's last line, the kind of exit, and the part that must have had a fault meanwhile."""
SHORTEST_SECONDS = 1
LONGEST_SECONDS = 12


class Supervised:
    """A worker that is started again whenever it ends, as a service manager would."""

    def __init__(self, settings, flags, site):
        self.settings = settings
        self.shard, _ = settings.shard_numbers
        self.probed = None
        self.unexpected = []
        """The logs of runs that ended in a way that no fault explains."""
        self._flags = flags
        self._site = site
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def start(self):
        self._thread.start()

    def stop(self):
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self):
        while not self._stopping.is_set():
            started_at = time.monotonic()
            with probed(self.settings, *self._flags) as self.probed:
                while (code := self.probed.process.poll()) is None:
                    if self._stopping.wait(0.1):
                        self.probed.process.send_signal(signal.SIGCONT)
                        return
                log = self.probed.log
            cause = self._cause_of_exit(log, started_at)
            if "Traceback" in log or (code != -signal.SIGKILL and not cause):
                self.unexpected.append(log)
            elif code != -signal.SIGKILL:
                self._site.exits[cause] += 1
            self._stopping.wait(1)

    def _cause_of_exit(self, log, started_at):
        last = log.rstrip().rpartition("\n")[2]
        for text, (kind, part) in EXPECTED_EXITS.items():
            if text in last and (not part or self._site.had_fault(part, started_at)):
                return kind
        return None


class Site:
    """Faults overlap, but each part has only one at a time.

    A single worker has a standby. Of several shards, the first and the last have one, since they
    have work of their own. The others are only restarted.
    """

    def __init__(self, folder, shards):
        self.shards = shards
        self._stack, self._running_redis = ExitStack(), ExitStack()
        self._broker = self._stack.enter_context(ApacheKafka())
        self._port = self._stack.enter_context(held_port())
        self._start_redis()
        self._stack.enter_context(self._running_redis)
        self.client = redis.Redis(HOST, self._port, socket_timeout=2, retry=None)
        self.settings = Settings.of(
            kafka=self._broker.address, redis=f"redis://{HOST}:{self._port}", checkpoint_interval=5
        )
        self.exits = Counter()
        self.workers = self._supervised(folder)
        self._stack.callback(self.stop_workers)
        self._pool = self._stack.enter_context(ThreadPoolExecutor(4))
        self._faults = {}
        """By part, its last fault."""
        self._faulty_until = {}
        self.outages = {}
        """Since when Kafka or Redis has been unusable."""
        self.losses = 0
        """Rises before and after each fault that takes keys from Redis."""
        self.rejections_deleted_at = -math.inf

    def start_workers(self):
        for worker in self.workers:
            worker.start()

    def stop_workers(self):
        for worker in reversed(self.workers):
            worker.stop()

    def close(self):
        self._stack.close()

    def wait_for_faults(self):
        for fault in self._faults.values():
            fault.result()

    def had_fault(self, part, since):
        return self._faulty_until.get(part, -math.inf) > since

    def inflict(self, rng):
        """Begin a fault, once the last one of the same part has ended, and return its name."""
        choices = {
            "SIGKILL of a worker": (5, "workers", self._kill_worker),
            "SIGSTOP of a worker": (4, "workers", self._pause_worker),
            "broker restart": (2, "kafka", self._restart_broker),
            "SIGSTOP of the broker": (1, "kafka", self._pause_broker),
            "deleted rejections topic": (2, "kafka", self._delete_rejections),
            "Redis restart": (2, "redis", self._restart_redis),
            "SIGSTOP of Redis": (1, "redis", self._pause_redis),
            "flush": (2, "redis", self._flush),
            "full Redis": (2, "redis", self._fill_redis),
        }
        (name,) = rng.choices(list(choices), [weight for weight, *_ in choices.values()])
        _, part, fault = choices[name]
        details = [rng.uniform(SHORTEST_SECONDS, LONGEST_SECONDS)]
        if part == "workers":
            is_publisher = rng.random() < 2 / 3
            details.append((rng.randrange(self.shards) if self.shards > 1 else 0, is_publisher))
        if part in self._faults:
            self._faults[part].result()
        self._faults[part] = self._pool.submit(self._run_fault, part, fault, details)
        return name

    def _supervised(self, folder):
        def settings_of(index, name):
            shard = f"{index}/{self.shards}"
            return replace(self.settings, shard=shard, state=f"{folder}/{name}-{index}")

        workers = [Supervised(settings_of(i, "worker"), [], self) for i in range(self.shards)]
        flags = [f"--from-state={workers[0].settings.state}"] if self.shards == 1 else []
        with_standby = sorted({0, self.shards - 1})
        return workers + [Supervised(settings_of(i, "standby"), flags, self) for i in with_standby]

    def _run_fault(self, part, fault, details):
        self._faulty_until[part] = math.inf
        fault(*details)
        self._faulty_until[part] = time.monotonic()

    def _process_of(self, shard, is_publisher):
        """The shard's worker that publishes, or the other. While none does, the order is fixed."""
        of_shard = (worker.probed for worker in self.workers if worker.shard == shard)
        running = sorted(of_shard, key=lambda probed: probed.readiness()[0] == 200)
        return running[-1 if is_publisher else 0].process

    def _kill_worker(self, _, victim):
        self._process_of(*victim).kill()

    def _pause_worker(self, seconds, victim):
        process = self._process_of(*victim)
        process.send_signal(signal.SIGSTOP)
        time.sleep(seconds)
        process.send_signal(signal.SIGCONT)

    def _restart_broker(self, seconds):
        self._broker.kill()
        with self._outage("Kafka"):
            time.sleep(seconds * 0.75)
        self._broker.start()

    def _pause_broker(self, seconds):
        self._broker.pause()
        with self._outage("Kafka"):
            time.sleep(seconds)
        self._broker.resume()

    def _delete_rejections(self, _):
        with (
            closing(KafkaAdminClient(bootstrap_servers=self._broker.address)) as admin,
            suppress(UnknownTopicOrPartitionError),
        ):
            admin.delete_topics([f"{self.settings.topic}.rejected"])
        self.rejections_deleted_at = time.time()

    def _start_redis(self):
        starting = server("Redis", redis_command("redis-server", self._port), self._port)
        self._redis = self._running_redis.enter_context(starting)

    def _restart_redis(self, seconds):
        with self._loss():
            self._redis.kill()
            self._running_redis.close()
            with self._outage("Redis"):
                time.sleep(seconds)
            self._start_redis()

    def _pause_redis(self, seconds):
        self._redis.send_signal(signal.SIGSTOP)
        with self._outage("Redis"):
            time.sleep(seconds)
        self._redis.send_signal(signal.SIGCONT)

    def _flush(self, _):
        with self._loss(), redis.Redis(HOST, self._port) as client:
            client.flushall()

    def _fill_redis(self, seconds):
        with redis.Redis(HOST, self._port) as client:
            client.config_set("maxmemory", 1)
            with self._outage("Redis"):
                time.sleep(seconds)
            client.config_set("maxmemory", 0)

    @contextmanager
    def _outage(self, service):
        self.outages[service] = time.time()
        yield
        del self.outages[service]

    @contextmanager
    def _loss(self):
        self.losses += 1
        yield
        self.losses += 1
