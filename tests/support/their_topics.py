"""Watches as a team's own topics would have them, and the `[[input]]` tables that read those."""

import json
from datetime import UTC, datetime

import fastavro

from ripplerec.stream.kafka.bulk import send_messages
from ripplerec.stream.kafka.topic_creation import create_missing_topics
from tests.support.schema_registry import framed_avro

LENGTH = 600
SEGMENT_RULE = {
    "when": "event == 'Video Content Playing'",
    "type": "watch",
    "user": "userId || anonymousId",
    "item": "properties.asset_id",
    "played": "properties.position",
    "duration": "properties.total_length",
    "ts": "timestamp",
}
AVRO_SCHEMA = {
    "type": "record",
    "name": "Play",
    "fields": [
        {"name": "action", "type": {"type": "enum", "name": "Action", "symbols": ["PLAY", "PAGE"]}},
        {"name": "viewer", "type": ["null", "string"]},
        {"name": "video", "type": "string"},
        {"name": "position", "type": "int"},
        {"name": "length", "type": "int"},
        {"name": "device", "type": "string"},
        {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}},
    ],
}
AVRO_RULE = {
    "when": "action == 'PLAY'",
    "type": "watch",
    "user": "viewer",
    "item": "video",
    "played": "position",
    "duration": "length",
    "ts": "at",
}
_PARSED_SCHEMA = fastavro.parse_schema(AVRO_SCHEMA)


def segment_message(user, item, ts, position=LENGTH, event="Video Content Playing"):
    """Return a heartbeat with about as much else in it as a web player sends."""
    time = datetime.fromtimestamp(ts, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
    return {
        "type": "track",
        "event": event,
        "userId": user,
        "anonymousId": user and f"browser-of-{user}",
        "messageId": f"{user}-{item}-{ts}",
        "timestamp": time,
        "receivedAt": time,
        "context": {
            "library": {"name": "analytics.js", "version": "4.1.0"},
            "locale": "pt-BR",
            "page": {"path": f"/watch/{item}", "referrer": ""},
        },
        "properties": {
            "session_id": f"{user}-{item}",
            "asset_id": item,
            "position": position,
            "total_length": LENGTH,
            "livestream": False,
        },
    }


def avro_message(schema_id, user, item, ts, position=LENGTH, action="PLAY"):
    record = {"action": action, "viewer": user, "video": item, "position": position}
    record |= {"length": LENGTH, "device": "tv", "at": round(1000 * ts)}
    return framed_avro(schema_id, _PARSED_SCHEMA, record)


def fill(settings, topic, messages, partitions=3):
    """Send `(key, value)` pairs to a team's topic, a dict as JSON. Create it if it is missing."""
    create_missing_topics(settings, {topic: {"num_partitions": partitions}})
    encoded = (
        (key.encode(), json.dumps(value).encode() if isinstance(value, dict) else value)
        for key, value in messages
    )
    send_messages(settings, topic, encoded)
