import base64
import json
import ssl
import sys
import time

import pytest
import trustme
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto

from ripplerec.store import Settings, SettingsError
from ripplerec.stream.embedded import HOST
from ripplerec.stream.inputs.formats import (
    RegistryUnavailableError,
    registered_format,
    schema_cache,
)
from ripplerec.stream.inputs.formats import registry as registry_client
from tests.support.decoders import decoder, rejection
from tests.support.schema_registry import (
    framed,
    framed_avro,
    framed_protobuf,
    record,
    running_registry,
)

FIRST = record("Play", user="string")
PLAY = {"user": "u1"}
MESSAGE = framed_avro(1, FIRST, PLAY)
PROTO3 = 'syntax = "proto3";'


@pytest.fixture
def registry():
    with running_registry() as running:
        running.register(FIRST)
        yield running


@pytest.fixture
def avro(registry):
    return decoder("avro", schema_registry=registry.url + "/")


@pytest.fixture
def protobuf(registry):
    return decoder("protobuf", schema_registry=registry.url)


def outage(reader, value=MESSAGE):
    with pytest.raises(RegistryUnavailableError) as caught:
        reader.decode(value)
    return str(caught.value)


def test_each_message_is_read_by_its_own_version_which_is_fetched_once(registry, avro):
    assert registry.requests == []
    assert avro.decode(MESSAGE) == PLAY
    second = record("Play", item="long", user=["null", "string"])
    newer = framed_avro(registry.register(second), second, {"item": 7, "user": None})
    assert [avro.decode(each) for each in (newer, MESSAGE) * 2] == [
        {"item": 7, "user": None},
        PLAY,
    ] * 2
    assert registry.requests == ["/schemas/ids/1", "/schemas/ids/2"]


def test_avro_references_are_followed_even_to_a_soft_deleted_subject(registry, avro):
    user = registry.register(record("people.User", id="string"), subject="people/user v1")
    like = registry.register(record("tv.Like", by="people.User"), references=[("User", user)])
    view = registry.register(record("tv.View", of="people.User"), references=[("User", user)])
    union = registry.register(["tv.Like", "tv.View"], references=[("Like", like), ("View", view)])
    registry.soft_deleted.add("people/user v1")
    assert avro.decode(framed(union, b"\x00\x04u1")) == {"by": {"id": "u1"}}
    assert avro.decode(framed(union, b"\x02\x04u2")) == {"of": {"id": "u2"}}


def test_protobuf_text_is_compiled_with_its_references_and_spelled_out_maps(registry, protobuf):
    user = registry.register(f"{PROTO3} package p; message User {{ string id = 1; }}", "PROTOBUF")
    text = f"""{PROTO3} import "people/user.proto";
        message Play {{
          repeated TagsEntry tags = 1;
          message TagsEntry {{ option map_entry = true; string key = 1; int32 value = 2; }}
          message Pause {{ p.User by = 1; }}
          message Stop {{ bool is_end = 1; }}
        }}"""
    play = registry.register(text, "PROTOBUF", [("people/user.proto", user)])
    assert protobuf.decode(framed_protobuf(play, {1: {1: "a", 2: 3}})) == {"tags": {"a": 3}}
    assert protobuf.decode(framed_protobuf(play, {1: {1: "u1"}}, [0, 1])) == {"by": {"id": "u1"}}


def test_protobuf_may_be_registered_as_a_descriptor_in_base64(registry, protobuf):
    file = FileDescriptorProto(name="a.proto", dependency=["google/protobuf/duration.proto"])
    outer = file.message_type.add(name="Play")
    entry = outer.nested_type.add(name="TagsEntry", options={"map_entry": True})
    entry.field.add(name="key", number=1, type=FieldDescriptorProto.TYPE_STRING)
    entry.field.add(name="value", number=2, type=FieldDescriptorProto.TYPE_STRING)
    outer.nested_type.add(name="Pause")
    outer.nested_type.add(name="Stop").field.add(name="at", number=1, type="TYPE_INT32")
    outer.field.add(
        name="length",
        number=1,
        type=FieldDescriptorProto.TYPE_MESSAGE,
        type_name=".google.protobuf.Duration",
    )
    play = registry.register(base64.b64encode(file.SerializeToString()).decode(), "PROTOBUF")
    assert protobuf.decode(framed_protobuf(play, {1: {1: 9}})) == {"length": 9}
    assert protobuf.decode(framed_protobuf(play, {}, [0, 1])) == {}


def test_a_key_is_read_by_its_own_schema_in_any_format(registry):
    reader = decoder("json", schema_registry=registry.url)
    assert reader.decode_key(framed(9, b"x")) is None
    assert reader.decode_key(MESSAGE) == PLAY
    assert reader.decode_key(framed(registry.register('"bytes"'), b"v1")) == "v1"
    registry.stop()
    assert reader.decode(framed(5, b"{}")) == {}
    with pytest.raises(RegistryUnavailableError):
        reader.decode_key(framed(3, b"x"))


def test_only_messages_of_a_new_schema_wait_while_the_registry_is_down(registry, avro):
    avro.decode(MESSAGE)
    newer = framed_avro(registry.register(FIRST), FIRST, PLAY)
    registry.stop()
    assert avro.decode(MESSAGE) == PLAY
    assert f"{registry.url} is unavailable" in outage(avro, newer)
    registry.start()
    assert avro.decode(newer) == PLAY


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (500, {"error_code": 50001}, "HTTP 500"),
        (503, {"error_code": 40403}, "HTTP 503"),
        (429, "", "HTTP 429"),
        (403, {"error_code": 40301}, "`schema_registry_user`"),
        (404, "<html>Not found</html>", "Check the URL"),
        (404, {"error_code": 404}, "Check the URL"),
        (200, "<html>Sign in</html>", "Check the URL"),
        (200, {}, "Check the URL"),
        (200, "[" * 5000, "Check the URL"),
        (302, "", "redirect"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_answer_that_is_not_about_the_schema_rejects_nothing(
    registry, avro, status, body, cause
):
    registry.answer = (status, body)
    assert cause in outage(avro)
    registry.answer = None
    assert avro.decode(MESSAGE) == PLAY
    assert registry.requests == ["/schemas/ids/1"] * 2


def test_a_slow_or_endless_answer_is_an_outage(registry, monkeypatch):
    monkeypatch.setattr(registry_client, "MAX_ANSWER_BYTES", 10)
    assert "over 10 bytes" in outage(decoder("avro", schema_registry=registry.url))
    monkeypatch.setattr(registry_client, "HTTP_SECONDS", 0.05)
    registry.is_hanging = True
    assert "timed out" in outage(decoder("avro", schema_registry=registry.url))


def test_a_protoc_that_cannot_run_rejects_nothing(registry, protobuf, monkeypatch, tmp_path):
    value = framed_protobuf(registry.register(f"{PROTO3} message A {{}}", "PROTOBUF"), {})
    with monkeypatch.context() as patch:
        patch.setattr(sys, "executable", str(tmp_path / "gone"))
        assert "cannot compile schema 2" in outage(protobuf, value)
    assert protobuf.decode(value) == {}


def test_a_schema_that_is_registered_after_a_stray_message_is_found_at_once(registry, avro):
    value = framed_avro(2, FIRST, PLAY)
    assert f"schema 2 of the registry {registry.url}, but it is not" in str(rejection(avro, value))
    registry.register(FIRST)
    assert avro.decode(value) == PLAY


def test_a_flood_with_an_unknown_id_asks_seldom_and_not_for_ever(registry, avro, monkeypatch):
    value = framed_avro(2, FIRST, PLAY)
    now = time.monotonic()
    monkeypatch.setattr(time, "monotonic", lambda: now)
    for _ in range(100):
        rejection(avro, value)
    assert len(registry.requests) == schema_cache.MISSES_BEFORE_PAUSE
    registry.register(FIRST)
    now += schema_cache.PAUSE_SECONDS
    assert avro.decode(value) == PLAY


def test_the_oldest_schema_gives_way_and_is_fetched_again(registry, avro, monkeypatch):
    monkeypatch.setattr(schema_cache, "MAX_SCHEMAS", 1)
    for value in (MESSAGE, framed_avro(registry.register(FIRST), FIRST, PLAY), MESSAGE):
        assert avro.decode(value) == PLAY
    assert len(registry.requests) == 3


@pytest.mark.parametrize(
    ("text", "kind", "references", "reason"),
    [
        ("{", "AVRO", [], "no Avro schema"),
        ("<xs/>", "XSD", [], "'xsd' is not Avro"),
        ("{}", "JSON", [], 'for the `format` "json" and not "avro"'),
        ("message {", "PROTOBUF", [], "does not compile: .*1:9"),
        ("", "PROTOBUF", [("../out.proto", 1)], "no plain relative path"),
        ("", "PROTOBUF", [("a", 1), ("a/b", 1)], "clashes"),
    ],
)
def test_an_unusable_schema_rejects_its_messages_and_is_fetched_once(
    registry, avro, text, kind, references, reason
):
    value = framed(registry.register(text, kind, references), b"\0")
    for _ in range(2):
        with pytest.raises(ValueError, match=reason):
            avro.decode(value)
    assert registry.requests.count("/schemas/ids/2") == 1


def test_a_missing_reference_rejects_and_a_circular_one_ends(registry, avro):
    gone = registry.register('"A"', references=[{"name": "A", "subject": "gone", "version": 1}])
    assert "version 1 of the subject gone" in str(rejection(avro, framed(gone, b"")))
    itself = [{"name": "Play", "subject": "loop", "version": 1}]
    loop = registry.register(FIRST, references=itself, subject="loop")
    assert avro.decode(framed_avro(loop, FIRST, PLAY)) == PLAY


@pytest.mark.parametrize("value", [b"", b"\0\0", json.dumps(PLAY).encode(), b"\0\xff\xff\xff\xff"])
def test_a_message_that_names_no_schema_is_rejected_without_a_request(registry, avro, value):
    assert rejection(avro, value).code == "not_json"
    assert registry.requests == []


def test_credentials_are_sent_over_tls_can_be_rotated_and_never_show(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert(HOST).configure_cert(tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    password = tmp_path / "password"
    password.write_text("0ld-s3cret")
    settings = {"schema_registry_user": "key", "schema_registry_password_file": str(password)}
    with running_registry(tls=tls) as registry:
        registry.register(FIRST)
        registry.credentials = "key:n3w+/: ä"
        url = f"{registry.url}?token=s3cret"
        assert "CERTIFICATE_VERIFY" in outage(decoder("avro", settings, schema_registry=url))
        settings["schema_registry_ca_file"] = str(tmp_path / "ca.pem")
        reader = decoder("avro", settings, schema_registry=url)
        refusal = outage(reader)
        assert "HTTP 401" in refusal
        assert "s3cret" not in refusal
        password.unlink()
        assert "schema_registry_password_file" in outage(reader)
        password.write_text("n3w+/: ä")
        assert reader.decode(MESSAGE) == PLAY


def test_an_unreadable_file_of_authorities_is_refused_at_once(registry, tmp_path):
    settings = {"schema_registry_ca_file": str(tmp_path / "none.pem")}
    with pytest.raises(SettingsError, match="`schema_registry_ca_file`"):
        decoder("avro", settings, schema_registry=registry.url)


def test_loopback_is_reached_without_the_proxy(registry, monkeypatch):
    with running_registry() as proxy:
        monkeypatch.setenv("http_proxy", proxy.url)
        monkeypatch.setenv("no_proxy", "")
        assert decoder("avro", schema_registry=registry.url).decode(MESSAGE) == PLAY
        assert proxy.requests == []


def test_the_registry_tells_the_format_of_a_framed_message(registry):
    registry.register("", "PROTOBUF")
    registry.register("{}", "JSON")
    values = [*(framed(schema_id, b"") for schema_id in (1, 2, 3, 4)), b"{}"]
    found = [registered_format(value, registry.url, Settings()) for value in values]
    assert found == ["avro", "protobuf", "json", None, None]
