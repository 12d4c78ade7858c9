import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ripplerec.store import FileError
from ripplerec.store.events import MAX_MESSAGE_BYTES
from ripplerec.stream.inputs.formats import sniff_format
from tests.support.decoders import assert_plain_or_rejected, decoder, mutated, read_file, rejection
from tests.support.schema_registry import framed

JSON = decoder()
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=8,
)


@given(VALUES, st.sampled_from([b"", b"\xef\xbb\xbf", framed(7, b"")]))
def test_json_comes_back_as_written_with_or_without_a_prefix(data, prefix):
    assert JSON.decode(prefix + json.dumps(data).encode()) == data


def test_json_keeps_big_integers_exact_and_takes_pythons_nan():
    assert JSON.decode(b'{"id": 123456789012345678901234567891}') == {
        "id": 123456789012345678901234567891
    }
    assert math.isnan(JSON.decode(b'{"rate": NaN}')["rate"])


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (b"", "empty"),
        (b'{"a": 1} x', "trailing characters"),
        (b'{"a": "\xff"}', "UTF-8"),
        (b'["\\ud800", NaN]', "not JSON"),
        (b"[" * 200_000, "nested too deeply"),
        (b"[NaN," + b"[" * 200_000, "not JSON"),
        (b"9" * 100_000, "not JSON"),
        (framed(7, b"\x04u1"), "set `format` and `schema_registry`"),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_bad_json_is_rejected_with_its_cause(value, reason):
    error = rejection(JSON, value)
    assert reason in str(error)
    assert error.code == "not_json"


@given(st.binary() | mutated(b'{"user": "u1", "at": [1.5e3, NaN, null], "\\u00e9": {}}'))
def test_any_bytes_give_json_or_a_rejection(value):
    assert_plain_or_rejected(JSON, value)


@pytest.mark.parametrize("kind", ["json", "avro", "protobuf"])
def test_a_message_over_the_limit_is_too_large(kind):
    assert rejection(decoder(kind), b" " * MAX_MESSAGE_BYTES + b"1").code == "too_large"


@pytest.mark.parametrize("kind", ["avro", "protobuf"])
def test_a_binary_format_without_a_schema_says_what_to_give(kind):
    assert "`schema_registry` or `schema_file`" in str(rejection(decoder(kind), b"\x02a"))


def test_a_json_input_refuses_a_binary_file():
    with pytest.raises(FileError, match="`format`"):
        read_file(JSON, b"Obj\x01")


@pytest.mark.parametrize(
    ("key", "seen"),
    [
        (b'{"id": 7}', {"id": 7}),
        (framed(3, b'{"id": 7}'), {"id": 7}),
        (b'"v1"', "v1"),
        (b"42", 42),
        *((text.encode(), text) for text in ["v1", "007", "1e5", "1.10", "true", "{é"]),
        *((unreadable, None) for unreadable in [b"", b"\xff\xfe", (49).to_bytes(8)]),
    ],
)
def test_a_key_is_json_or_text_or_none(key, seen):
    assert JSON.decode_key(key) == seen


@pytest.mark.parametrize(
    ("value", "found"),
    [
        (b'{"a": 1}', "json"),
        (framed(1, b'{"a": 1}'), "json"),
        (framed(1, b"\x04u1"), "framed"),
        (framed(1, b"2"), "framed"),
        (b"Obj\x01\x04", "avro"),
        (b"\xc3\x01" + bytes(9), "avro"),
        (b"\x0a\x02u1", None),
        (b"", None),
    ],
)
def test_a_format_is_told_only_where_the_bytes_show_it(value, found):
    assert sniff_format(value) == found
