"""A schema registry on loopback with Confluent's API, and messages in its framing."""

import base64
import io
import json
import struct
import threading
from contextlib import contextmanager, nullcontext
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import fastavro

from ripplerec.stream.embedded import HOST
from tests.support.ports import held_port


def varint(number):
    low = number & 0x7F
    return bytes([low]) if number == low else bytes([low | 0x80]) + varint(number >> 7)


def zigzag(number):
    return varint((number << 1) ^ (number >> 63))


def framed(schema_id, body):
    return b"\0" + schema_id.to_bytes(4) + body


def record(name, /, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def bare_avro(schema, record):
    """`schema` is JSON text, or what fastavro takes. One from `parse_schema` is the quickest."""
    body = io.BytesIO()
    is_text = isinstance(schema, str) and schema.lstrip().startswith(("{", "[", '"'))
    fastavro.schemaless_writer(body, json.loads(schema) if is_text else schema, record)
    return body.getvalue()


def framed_avro(schema_id, schema, record):
    return framed(schema_id, bare_avro(schema, record))


def bare_protobuf(fields):
    """Encode `{number: value}`: an int as a varint, a float as a double, a dict as a message, and a
    list as a repeated field."""
    encoded = b""
    for number, values in fields.items():
        for value in values if isinstance(values, list) else [values]:
            if isinstance(value, int):
                encoded += varint(number << 3) + varint(value % 2**64)
            elif isinstance(value, float):
                encoded += varint(number << 3 | 1) + struct.pack("<d", value)
            else:
                body = bare_protobuf(value) if isinstance(value, dict) else value
                body = body.encode() if isinstance(body, str) else body
                encoded += varint(number << 3 | 2) + varint(len(body)) + body
    return encoded


def framed_protobuf(schema_id, fields, indexes=(0,)):
    """`fields` is as for `bare_protobuf`, or the message's bytes."""
    path = b"\0" if tuple(indexes) == (0,) else b"".join(map(zigzag, [len(indexes), *indexes]))
    return framed(
        schema_id, path + (fields if isinstance(fields, bytes) else bare_protobuf(fields))
    )


class LoopbackRegistry:
    """`requests` has the path of each request. While `answer` is a status and a body, every request
    gets it. While `is_hanging`, none gets any. With `credentials`, "user:password", others get 401.
    """

    def __init__(self, port, tls=None):
        self.port = port
        self.url = f"{'https' if tls else 'http'}://{HOST}:{port}"
        self.requests = []
        self.answer = None
        self.is_hanging = False
        self.credentials = None
        self.schemas = {}
        self.subjects = {}
        self.soft_deleted = set()
        self.stopping = threading.Event()
        self._tls = tls
        self._server = None

    def register(self, schema_text, schema_type="AVRO", references=(), subject=None):
        """Return the schema's ID. A reference is a dict as the API has it, or a name and an ID."""
        schema_id = len(self.schemas) + 1
        subject = subject or f"subject-{schema_id}"
        versions = self.subjects.setdefault(subject, [])
        versions.append(schema_id)
        text = schema_text if isinstance(schema_text, str) else json.dumps(schema_text)
        entry = {"schema": text, "id": schema_id, "subject": subject, "version": len(versions)}
        if schema_type != "AVRO":
            entry["schemaType"] = schema_type
        if references:
            entry["references"] = [self._reference(each) for each in references]
        self.schemas[schema_id] = entry
        return schema_id

    def start(self):
        self.stopping.clear()
        self._server = ThreadingHTTPServer((HOST, self.port), _RegistryHandler)
        self._server.registry = self
        if self._tls:
            self._server.socket = self._tls.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        if self._server:
            self.stopping.set()
            self._server.shutdown()
            self._server.server_close()
            self._server = None

    def look_up(self, target):
        path, _, query = target.partition("?")
        match [unquote(part) for part in path.split("/")[1:]]:
            case ["schemas", "ids", schema_id]:
                if int(schema_id) in self.schemas:
                    return 200, self.schemas[int(schema_id)]
                return 404, {"error_code": 40403, "message": "Schema not found"}
            case ["subjects", subject, "versions", version]:
                is_hidden = subject in self.soft_deleted and "deleted=true" not in query
                if subject not in self.subjects or is_hidden:
                    return 404, {"error_code": 40401, "message": "Subject not found"}
                if int(version) > len(self.subjects[subject]):
                    return 404, {"error_code": 40402, "message": "Version not found"}
                return 200, self.schemas[self.subjects[subject][int(version) - 1]]
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def _reference(self, reference):
        if isinstance(reference, dict):
            return reference
        name, schema_id = reference
        entry = self.schemas[schema_id]
        return {"name": name, "subject": entry["subject"], "version": entry["version"]}


class _RegistryHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        registry = self.server.registry
        registry.requests.append(self.path)
        given = base64.b64decode(self.headers.get("Authorization", "")[6:]).decode()
        if registry.is_hanging:
            registry.stopping.wait(60)
        elif registry.answer:
            self._answer(*registry.answer)
        elif registry.credentials not in (None, given):
            self._answer(401, {"error_code": 401, "message": f"{given} is wrong"})
        else:
            self._answer(*registry.look_up(self.path))

    def _answer(self, status, body):
        content = (body if isinstance(body, str) else json.dumps(body)).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@contextmanager
def running_registry(port=0, tls=None):
    """Give a running registry, which keeps its port and its schemas through `stop` and `start`."""
    with nullcontext(port) if port else held_port() as chosen:
        registry = LoopbackRegistry(chosen, tls)
        registry.start()
        try:
            yield registry
        finally:
            registry.stop()
