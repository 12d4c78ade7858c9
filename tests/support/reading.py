"""Writes a small file, and reads it as events."""

import json
from pathlib import Path

from ripplerec.store.events import parse_event
from ripplerec.stream.files import EventFile, FileOptions

MARCH_4 = 1709510400


def read(content, **options):
    Path("file").write_bytes(content if isinstance(content, bytes) else content.encode())
    file = EventFile("file", FileOptions(**options))
    return list(file), file.report


def parsed(*events):
    return list(map(parse_event, events))


def lines(*objects):
    return "\n".join(map(json.dumps, objects))


def warned(report, *words):
    return any(all(word in warning for word in words) for warning in report.warnings)
