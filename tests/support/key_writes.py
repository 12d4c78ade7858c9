"""Which keys real Redis servers are told to set, by their keyspace notifications."""

from contextlib import ExitStack, contextmanager

from ripplerec.store.records.keys import parse_key
from ripplerec.store.records.table import PUBLISHED_TYPES
from tests.support.waiting import PATIENCE_SECONDS

CHANNEL = "__keyevent@0__:set"


@contextmanager
def records_written(*clients):
    """Gives a set. After the block, that has the type and the name of each record that was set."""
    records = set()
    with ExitStack() as stack:
        listeners = [stack.enter_context(client.pubsub()) for client in clients]
        for client, listener in zip(clients, listeners, strict=True):
            client.config_set("notify-keyspace-events", "E$")
            client.config_set("client-output-buffer-limit", "pubsub 0 0 0")
            stack.callback(client.config_set, "notify-keyspace-events", "")
            listener.subscribe(CHANNEL)
            assert listener.get_message(timeout=PATIENCE_SECONDS)
        yield records
        for listener in listeners:
            listener.unsubscribe()
            while (message := listener.get_message(timeout=PATIENCE_SECONDS))["type"] == "message":
                record = parse_key(message["data"].decode().partition(":")[2])
                if record and record[0] in PUBLISHED_TYPES:
                    records.add(record)
