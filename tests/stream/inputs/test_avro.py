import io
import json
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime

import fastavro
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ripplerec.store import FileError, InvalidEventError, SettingsError
from ripplerec.stream.files import unpacking
from ripplerec.stream.inputs.formats.avro import container
from ripplerec.stream.inputs.formats.avro.rewriting import MAX_COLLECTION_DEPTH
from tests.support.decoders import (
    assert_plain_or_rejected,
    decoder,
    is_plain,
    mutated,
    read_file,
    rejection,
)
from tests.support.schema_registry import bare_avro, framed, record, zigzag


def array(items):
    return {"type": "array", "items": items}


def as_container(schema, records, **options):
    file = io.BytesIO()
    fastavro.writer(file, schema, records, sync_marker=b"s" * 16, **options)
    return file.getvalue()


def with_blocks(schema, *blocks):
    """A container of (count, bytes) that are taken on trust."""
    parts = [zigzag(count) + zigzag(len(body)) + body + b"s" * 16 for count, body in blocks]
    return as_container(schema, []) + b"".join(parts)


PLAY = record(
    "tv.Play",
    user=["null", "string"],
    item="long",
    kind={"type": "enum", "name": "Kind", "symbols": ["START", "STOP"]},
    device=["null", record("Device", os="string", last=["null", "Kind"])],
    shares=array("double"),
    labels={"type": "map", "values": ["boolean", "tv.Device"]},
)
DEVICES = st.fixed_dictionaries({"os": st.text(), "last": st.sampled_from([None, "STOP"])})
PLAYS = st.fixed_dictionaries(
    {
        "user": st.none() | st.text(),
        "item": st.integers(-(2**63), 2**63 - 1),
        "kind": st.sampled_from(["START", "STOP"]),
        "device": st.none() | DEVICES,
        "shares": st.lists(st.floats(allow_nan=False), max_size=3),
        "labels": st.dictionaries(st.text(), st.booleans() | DEVICES, max_size=2),
    }
)
ONE = {"user": "u1", "item": 9, "kind": "STOP", "device": None, "shares": [0.5], "labels": {}}
CHAIN = record("Link", next=["null", "Link"])


@pytest.fixture(scope="module")
def by_schema(tmp_path_factory):
    path = tmp_path_factory.mktemp("avro") / "schema.avsc"

    def compiled(schema):
        path.write_text(schema if isinstance(schema, str) else json.dumps(schema))
        return decoder("avro", schema_file=path)

    return compiled


@pytest.fixture(scope="module")
def plays(by_schema):
    return by_schema(PLAY)


@given(PLAYS)
def test_a_record_comes_back_bare_framed_as_a_single_object_or_in_a_container(plays, play):
    canonical = fastavro.schema.to_parsing_canonical_form(PLAY)
    single = b"\xc3\x01" + bytes.fromhex(fastavro.schema.fingerprint(canonical, "CRC-64-AVRO"))
    body = bare_avro(PLAY, play)
    for value in (body, framed(100_001, body), single + body, as_container(PLAY, [play])):
        assert plays.decode(value) == play


@given(st.binary() | mutated(bare_avro(PLAY, ONE)) | mutated(as_container(PLAY, [ONE])))
def test_any_bytes_give_plain_data_or_a_rejection(plays, value):
    assert_plain_or_rejected(plays, value)


@pytest.mark.parametrize(
    ("declared", "written", "seen"),
    [
        ({"logicalType": "timestamp-millis"}, 1_700_000_000_123, 1_700_000_000.123),
        ({"logicalType": "timestamp-micros"}, 1_700_000_000_123_456, 1_700_000_000.123456),
        ({"logicalType": "local-timestamp-nanos"}, 1_700_000_000_500_000_000, 1_700_000_000.5),
        ({"logicalType": "timestamp-millis"}, 10**18, 1e15),
        ({"type": "int", "logicalType": "date"}, 2, 172_800),
        ({"type": "int", "logicalType": "time-millis"}, 1500, 1.5),
        ({"connect.name": "io.debezium.time.MicroTimestamp"}, 2_500_000, 2.5),
        ({"type": "int", "connect.name": "io.debezium.time.Date"}, -1, -86_400),
        ({"logicalType": "unheard-of"}, 5, 5),
        ({"type": "string", "logicalType": "timestamp-millis"}, "noon", "noon"),
        ({"type": "string", "logicalType": "uuid"}, "not-one", "not-one"),
        ({"type": "fixed", "size": 16, "logicalType": "uuid"}, bytes(16), str(uuid.UUID(int=0))),
        ({"type": "fixed", "size": 12, "logicalType": "duration"}, bytes(8) + b"\xfa\0\0\0", 0.25),
        ({"type": "bytes", "logicalType": "decimal", "scale": 2}, b"\xfb\x1e", -12.5),
        ({"type": "bytes", "logicalType": "decimal"}, (10**20 + 1).to_bytes(9), 10**20 + 1),
        ({"type": "bytes"}, "é".encode(), "é"),
        ({"type": "bytes"}, b"\xff\x01", "ff01"),
        ({"type": "fixed", "size": 2}, b"\0\x07", "0007"),
        ({"type": "float"}, 0.9, 0.9),
        (
            record("D", scale="int", value="bytes")
            | {"connect.name": "io.debezium.data.VariableScaleDecimal"},
            {"scale": 1, "value": b"\x0f"},
            1.5,
        ),
    ],
)
def test_a_logical_type_becomes_a_number_or_text(by_schema, declared, written, seen):
    declared = {"type": "long", "name": "Named", **declared}
    bare = {key: value for key, value in declared.items() if key != "logicalType"}
    value = bare_avro(array(["null", bare]), [written, None])
    decoded = by_schema(array(["null", declared])).decode(value)
    assert decoded == [seen, None]
    assert type(decoded[0]) is type(seen)


def test_other_users_of_fastavro_still_get_its_own_types(plays):
    schema = {"type": "long", "logicalType": "timestamp-millis"}
    assert fastavro.schemaless_reader(io.BytesIO(b"\0"), schema) == datetime(1970, 1, 1, tzinfo=UTC)


def test_a_default_that_does_not_fit_its_field_is_no_obstacle(by_schema):
    schema = record("Old", user="string")
    schema["fields"][0]["default"] = None
    assert by_schema(schema).decode(b"\x04u1") == {"user": "u1"}


def test_a_message_that_fits_both_bare_and_framed_is_read_as_the_last_one_was(by_schema):
    reader = by_schema(record("Pair", number="int", text="string"))
    both = b"\0\x0aabc\x02\0"
    assert reader.decode(both) == {"number": 0, "text": "abc\x02\0"}
    assert reader.decode(framed(1, b"\x02\x02a")) == {"number": 1, "text": "a"}
    assert reader.decode(both) == {"number": 1, "text": ""}


@pytest.mark.parametrize(
    ("schema", "value", "reason"),
    [
        (PLAY, bare_avro(PLAY, ONE) + b"xy", "2 of its bytes are left over"),
        (PLAY, bare_avro(PLAY, ONE)[:-4], "ends too soon"),
        (PLAY, b"\x02\x02\xff", "not UTF-8"),
        (PLAY, b"\x08", "union branch"),
        (PLAY, b"\x02" + zigzag(2**62), "ends too soon"),
        (PLAY, framed(1, bare_avro(PLAY, ONE) + b"\0"), "give `schema_registry`"),
        (PLAY, b"\xc3\x01" + bytes(8) + bare_avro(PLAY, ONE), "fingerprint of another schema"),
        (array("long"), zigzag(2**62) + b"\x02", "ends too soon"),
        (array("null"), zigzag(2**62), "over 500000 values"),
        (array(record("Empty")), zigzag(2**62), "over 500000 values"),
        (array({"type": "fixed", "name": "No", "size": 0}), zigzag(2**62), "over 500000 values"),
        (CHAIN, b"\x02" * 900_000 + b"\0", "nested too deeply"),
        (record("Loop", again="Loop"), b"", "nested too deeply"),
        ({"type": "bytes", "logicalType": "decimal"}, zigzag(999) + b"9" * 999, "out of range"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_rejected_with_its_cause(by_schema, schema, value, reason):
    assert reason in str(rejection(by_schema(schema), value))


def test_a_recursive_schema_is_read_up_to_the_limit_also_after_a_rejection(by_schema):
    reader = by_schema(CHAIN)
    rejection(reader, b"\x02" * 50 + b"\0")
    chain = None
    for _ in range(50):
        chain = {"next": chain}
    assert reader.decode(b"\x02" * 49 + b"\0") == chain


def test_the_deepest_nesting_that_is_allowed_fits_a_threads_stack(by_schema):
    inner = "Tree"
    for _ in range(MAX_COLLECTION_DEPTH):
        inner = array(inner)
    reader = by_schema(record("Tree", branches=inner))
    with ThreadPoolExecutor(1) as pool:
        assert "too deeply" in str(pool.submit(rejection, reader, b"\x02" * 50_000).result(60))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{", "no Avro schema"),
        ('{"type": "record", "name": "A"}', "lacks 'fields'"),
        (json.dumps(record("A", b="Missing")), "'Missing', which it does not define"),
        ('{"type": "enum", "name": "A", "symbols": 5}', "no Avro schema"),
        ("7", "no Avro schema"),
        ("[" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_schema_file_is_refused_at_once(by_schema, text, cause):
    with pytest.raises(SettingsError, match=f"`schema_file` .*schema.avsc: .*{cause}"):
        by_schema(text)


def test_a_missing_schema_file_is_refused_at_once(tmp_path):
    with pytest.raises(SettingsError, match="No such file"):
        decoder("avro", schema_file=tmp_path / "none.avsc")


@pytest.mark.parametrize("codec", container.CODECS)
def test_a_container_gives_its_records_as_a_file_and_as_a_message(codec):
    records = [ONE | {"item": number} for number in range(300)]
    content = as_container(PLAY, records, codec=codec, sync_interval=500)
    assert read_file(decoder("avro"), content) == records
    assert decoder("avro").decode(content) == records


def test_a_block_of_several_megabytes_is_read_and_only_its_large_record_is_rejected():
    texts = [f"{number:>40000}" for number in range(90)]
    content = as_container("string", ["x" * 1_000_001, *texts], sync_interval=10**7)
    first, *rest = read_file(decoder("avro"), content)
    assert first.code == "too_large"
    assert rest == texts


def test_a_record_with_bad_text_is_rejected_and_its_block_goes_on():
    first, bad, last = read_file(decoder("avro"), with_blocks("string", (3, b"\x02a\x02\xff\x02c")))
    assert (first, last) == ("a", "c")
    assert isinstance(bad, InvalidEventError)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"user,item\n", "no Avro object container"),
        (as_container(PLAY, [ONE])[:-3], "cut short"),
        (as_container(PLAY, [ONE])[:-1] + b"x", "sync marker"),
        (as_container(PLAY, [ONE]).replace(b"\x08null", b"\x08rar5"), "codec 'rar5'"),
        (as_container(PLAY, [ONE]).replace(b'"long"', b'"lung"'), "schema in its header"),
        (as_container(PLAY, []) + b"\x02" + zigzag(2**50), "over 128000000 bytes"),
        (with_blocks("null", (2**60, b"")), "claims"),
        (with_blocks("int", (1, b"\x02\x02")), "more bytes than its records"),
        (with_blocks("string", (2, b"\x02a")), "ends too soon"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_container_is_refused_with_its_cause(content, cause):
    with pytest.raises(FileError, match=cause):
        read_file(decoder("avro"), content)


@pytest.mark.parametrize("codec", ["deflate", "snappy", "zstandard"])
@pytest.mark.parametrize("block_bytes", [1000, 10**7])
def test_a_message_that_expands_past_the_limit_is_rejected(codec, block_bytes):
    content = as_container("string", ["a" * 10**5] * 11, codec=codec, sync_interval=block_bytes)
    assert "over 1000000 bytes" in str(rejection(decoder("avro"), content))


def test_the_records_of_one_message_share_its_limit_on_values():
    content = with_blocks(array("null"), (1000, (zigzag(400_000) + b"\0") * 1000))
    assert rejection(decoder("avro"), content).code == "too_large"


def test_a_file_that_expands_too_far_is_refused(monkeypatch):
    monkeypatch.setattr(unpacking, "ALWAYS_UNPACKED_BYTES", 10**6)
    with pytest.raises(FileError, match="expands past the limit"):
        read_file(decoder("avro"), as_container("string", ["a" * 10**5] * 11, codec="deflate"))


@given(mutated(as_container(PLAY, [ONE] * 30, codec="deflate", sync_interval=50)))
def test_any_file_gives_plain_data_or_errors(content):
    with suppress(FileError):
        for each in read_file(decoder("avro"), content):
            assert isinstance(each, InvalidEventError) or is_plain(each)
