"""A real log of watches, sent in bursts, with erasures, bad messages and new users among them."""

import json
import random
import threading
import time
from contextlib import closing

import msgspec
from kafka import KafkaProducer
from kafka.errors import KafkaError

from ripplerec.stream.kafka.topic_creation import create_event_topics
from tests.support.events import event, watch

BURST = 150
BURST_SECONDS = 1.5
PATIENCE_SECONDS = 300


class Traffic:
    """Each burst ends with a *canary*: a new user, whose list shows that the burst is published."""

    def __init__(self, settings, log, seed):
        create_event_topics(settings, settings.topics)
        self.sent = []
        self.bad = {}
        """When each bad message was sent."""
        self.acknowledged = []
        """For each burst, when Kafka had it all, the number of events by then, and its canary."""
        self._settings = settings
        self._log = log
        self._rng = random.Random(seed)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def close(self):
        self._closing.set()
        self._thread.join()

    def _run(self):
        options = {"bootstrap_servers": self._settings.kafka, "reconnect_backoff_max_ms": 1000}
        with closing(KafkaProducer(**options)) as producer:
            for start in range(0, len(self._log), BURST):
                events = [msgspec.to_builtins(one) for one in self._log[start : start + BURST]]
                canary, ts = f"canary-{start}", events[-1]["ts"]
                events.append(event("erase_user", user=self._rng.choice(events)["user"], ts=ts))
                events.append(watch(canary, events[0]["item"], ts))
                bad = f"no event, number-{start}"
                self.bad[bad] = time.time()
                messages = [(fields["user"], json.dumps(fields)) for fields in events]
                self._deliver(producer, [*messages, (bad, bad)])
                self.sent += events
                self.acknowledged.append((time.time(), len(self.sent), canary))
                if self._closing.wait(BURST_SECONDS):
                    return

    def _deliver(self, producer, messages):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                topic = self._settings.topic
                sent = [producer.send(topic, v.encode(), key.encode()) for key, v in messages]
                for future in sent:
                    future.get(PATIENCE_SECONDS)
            except KafkaError:
                assert time.monotonic() < deadline, "the broker takes no events"
                time.sleep(1)
            else:
                return
