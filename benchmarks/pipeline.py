"""Events per second from Kafka to Redis, on a log that is already in the topic."""

import argparse
import tempfile
import time

from ripplerec.store import Settings
from ripplerec.stream import Producer
from ripplerec.stream.launch import launch_worker
from tests.support.data import LOGS, watch_log
from tests.support.servers import kafka_server, redis_server


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--log", choices=LOGS, default="globo")
    parser.add_argument("--events", type=int, default=600_000)
    parser.add_argument("--kafka", default="apache")
    parser.add_argument("--redis", default="redis-server")
    flags = parser.parse_args()
    events = watch_log(flags.log)[: flags.events]
    with (
        kafka_server(flags.kafka) as kafka,
        redis_server(flags.redis) as redis,
        tempfile.TemporaryDirectory() as state,
    ):
        name = f"benchmark-{time.time_ns()}"
        start = time.perf_counter()
        with Producer(kafka, name) as producer:
            for event in events:
                producer.send(event)
        print(f"produced {len(events) / (time.perf_counter() - start):,.0f} events/s")
        settings = Settings.of(kafka=kafka, redis=redis, topic=name, namespace=name, state=state)
        with launch_worker(settings) as worker:
            worker.wait_until(lambda status: status.ts)
            start = time.perf_counter()
            worker.wait_until(lambda status: status.events == len(events))
            applied = time.perf_counter() - start
            worker.settled(len(events))
            settled = time.perf_counter() - start
    print(f"applied, with their users' lists written: {len(events) / applied:,.0f} events/s")
    print(f"until nothing is pending: {len(events) / settled:,.0f} events/s")


if __name__ == "__main__":
    main()
