import struct
import sys

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from hypothesis import given
from hypothesis import strategies as st

from ripplerec.store import FileError, InvalidEventError, SettingsError
from ripplerec.stream.inputs.formats.protobuf.compiler import compile_file
from tests.support.decoders import assert_plain_or_rejected, decoder, mutated, read_file, rejection
from tests.support.schema_registry import bare_protobuf, framed, framed_protobuf, varint

PLAY = """
syntax = "proto3";
package tv;
import "confluent/meta.proto";
import "confluent/type/decimal.proto";
import "google/protobuf/duration.proto";
import "google/protobuf/struct.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "google/type/date.proto";
import "tv/common/device.proto";

message Play {
  enum Kind { UNKNOWN = 0; START = 1; }
  string user_id = 1 [(confluent.field_meta) = { tags: ["PII"] }];
  int64 item = 2;
  Kind kind = 3;
  repeated double shares = 4;
  map<int32, Device> devices = 5;
  optional bool muted = 6;
  google.protobuf.Timestamp at = 7;
  google.protobuf.Duration length = 8;
  google.protobuf.Int64Value series = 9;
  google.protobuf.Struct extra = 10;
  google.type.Date day = 11;
  confluent.type.Decimal price = 12;
  bytes session = 13;
  float volume = 14;
  oneof source { string query = 15; Play previous = 16; }
  repeated Play related = 17;
  message Pause { int32 position = 1; }
  message Stop { string cause = 1; }
}
message Like { string item = 1; }
"""
DEVICE = 'syntax = "proto3"; package tv; message Device { string os = 1; }'
UNSET = ["muted", "at", "length", "series", "extra", "day", "price", "query", "previous"]
EMPTY = dict.fromkeys(UNSET) | {
    "user_id": "",
    "item": 0,
    "kind": "UNKNOWN",
    "shares": [],
    "devices": {},
    "session": "",
    "volume": 0.0,
    "related": [],
}
RICH = {
    3: 1,
    5: {1: 7, 2: {1: "tvOS"}},
    6: 0,
    7: {1: 1_700_000_000, 2: 123_000_000},
    8: {1: 90, 2: 500_000_000},
    9: {},
    10: {1: [{1: "id", 2: {2: 42.0}}, {1: "list", 2: {6: {1: [{3: "a"}, {1: 0}, {2: 0.5}]}}}]},
    11: {1: 1970, 2: 1, 3: 3},
    12: {1: b"\x04\xe2", 3: 2},
    13: b"\xff\x01",
    15: "",
    17: {3: 8},
    99: "a field that the schema does not have yet",
}


@pytest.fixture(scope="module")
def proto(tmp_path_factory):
    root = tmp_path_factory.mktemp("protos")
    for name, text in {"tv/events/play.proto": PLAY, "tv/common/device.proto": DEVICE}.items():
        (root / name).parent.mkdir(parents=True)
        (root / name).write_text(text)
    return root / "tv/events/play.proto"


@pytest.fixture(scope="module")
def descriptor_set(proto):
    path = proto.with_suffix(".desc")
    path.write_bytes(FileDescriptorSet(file=compile_file(str(proto))).SerializeToString())
    return path


@pytest.fixture(scope="module")
def plays(proto):
    return decoder("protobuf", schema_file=proto)


def test_fields_that_are_not_sent_are_zero_or_null(plays):
    assert plays.decode(b"") == EMPTY


def test_each_type_becomes_what_a_rule_can_use(plays):
    decoded = plays.decode(bare_protobuf(RICH) + b"\x75" + struct.pack("<f", 0.9))
    assert decoded == EMPTY | {
        "kind": "START",
        "devices": {"7": {"os": "tvOS"}},
        "muted": False,
        "at": 1_700_000_000.123,
        "length": 90.5,
        "series": 0,
        "extra": {"id": 42, "list": ["a", None, 0.5]},
        "day": 172_800,
        "price": 12.5,
        "session": "ff01",
        "volume": 0.9,
        "query": "",
        "related": [EMPTY | {"kind": 8}],
    }
    assert type(decoded["extra"]["id"]) is int


@given(st.text(), st.integers(-(2**63), 2**63 - 1), st.lists(st.floats(allow_nan=False)))
def test_a_message_comes_back_bare_or_framed(plays, user, item, shares):
    fields = {1: user, 2: item, 4: shares}
    for value in (bare_protobuf(fields), framed_protobuf(3, fields)):
        assert plays.decode(value) == EMPTY | {"user_id": user, "item": item, "shares": shares}


@given(st.binary() | mutated(bare_protobuf(RICH)) | mutated(framed_protobuf(1, {1: 5}, [0, 0])))
def test_any_bytes_give_plain_data_or_a_rejection(plays, value):
    assert_plain_or_rejected(plays, value)


def test_indexes_choose_the_type_whether_or_not_they_count_a_maps_entry(plays):
    assert plays.decode(framed_protobuf(1, {1: "v1"}, [1])) == {"item": "v1"}
    assert plays.decode(framed_protobuf(1, {1: 5}, [0, 0])) == {"position": 5}
    assert plays.decode(framed_protobuf(1, {1: 5}, [0, 1])) == {"position": 5}
    assert plays.decode(framed_protobuf(1, {1: "end"}, [0, 1])) == {"cause": "end"}
    assert plays.decode(framed_protobuf(1, {1: "end"}, [0, 2])) == {"cause": "end"}


def nested(depth):
    value = b""
    for _ in range(depth):
        value = bare_protobuf({16: value})
    return value


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (b"\x0a" + varint(2**31), "not Protobuf of tv.Play"),
        (b'{"user": "u1"}', "not Protobuf of tv.Play"),
        (nested(2000), "nested too deeply"),
        (b"\x8a\x01\0" * 50_000, "over 500000 values"),
        (bare_protobuf({11: {1: 2020, 2: 13}}), "month"),
        (bare_protobuf({12: {1: b"\x01", 3: -(2**31)}}), "out of range"),
        (framed_protobuf(1, {}, [2]), "no message type at the indexes [2]"),
        (framed_protobuf(1, {}, [-1]), "no message type at the indexes [-1]"),
        (framed(1, b""), "lacks the indexes"),
        (framed(1, varint(2**60)), "lacks the indexes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_rejected_with_its_cause(plays, value, reason):
    assert reason in str(rejection(plays, value))


@pytest.mark.parametrize(
    ("message", "seen"),
    [("Like", {"item": "a"}), (".tv.Like", {"item": "a"}), ("Device", {"os": "a"})],
)
def test_message_names_the_type_in_a_descriptor_set(descriptor_set, message, seen):
    reader = decoder("protobuf", schema_file=descriptor_set, message=message)
    assert reader.decode(bare_protobuf({1: "a"})) == seen
    assert reader.decode(framed_protobuf(1, {1: "a"})) == seen


def test_an_unknown_message_is_refused_with_those_there_are(descriptor_set):
    with pytest.raises(SettingsError, match=r"tv\.Play, tv\.Play\.Pause, .*tv\.Like"):
        decoder("protobuf", schema_file=descriptor_set, message="Watch")


def test_a_descriptor_set_may_leave_out_the_built_in_imports(descriptor_set, tmp_path):
    files = FileDescriptorSet.FromString(descriptor_set.read_bytes()).file
    own = FileDescriptorSet(file=[file for file in files if file.package == "tv"])
    (tmp_path / "own.pb").write_bytes(own.SerializeToString())
    assert decoder("protobuf", schema_file=tmp_path / "own.pb").decode(b"") == EMPTY


def test_proto2_gives_declared_defaults_and_text_for_bad_strings(tmp_path):
    fields = "optional int32 a = 1 [default = 5]; optional int32 b = 2; optional string c = 3;"
    (tmp_path / "old.proto").write_text(f"message Old {{ {fields} }}")
    reader = decoder("protobuf", schema_file=tmp_path / "old.proto")
    assert reader.decode(bare_protobuf({3: b"\xff"})) == {"a": 5, "b": None, "c": "ff"}


def test_a_file_that_does_not_compile_is_refused_with_protocs_words(tmp_path):
    (tmp_path / "bad.proto").write_text('syntax = "proto3";\nimport "gone.proto";')
    with pytest.raises(SettingsError, match=r"does not compile: gone\.proto: File not found"):
        decoder("protobuf", schema_file=tmp_path / "bad.proto")


def test_a_protoc_that_does_not_work_is_not_blamed_on_the_file(proto, monkeypatch):
    monkeypatch.setattr(sys, "executable", "false")
    with pytest.raises(SettingsError, match="protoc does not work"):
        decoder("protobuf", schema_file=proto)


def test_a_delimited_file_goes_on_after_a_bad_message(plays):
    values = [bare_protobuf({2: 1}), b"\xff", b"", framed_protobuf(1, {1: "v" * 200}, [1])]
    first, bad, *rest = read_file(plays, b"".join(varint(len(each)) + each for each in values))
    assert [first, *rest] == [EMPTY | {"item": 1}, EMPTY, {"item": "v" * 200}]
    assert isinstance(bad, InvalidEventError)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"\0\x05a", "2 is cut short"), (varint(2**40), "1 claims"), (b"\xff" * 20, "has no length")],
)
def test_a_file_whose_lengths_are_wrong_is_refused(plays, content, cause):
    with pytest.raises(FileError, match=cause):
        read_file(plays, content)
