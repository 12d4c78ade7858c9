import json
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ripplerec.store import InvalidEventError
from ripplerec.store.events import decode_event, encode_event, parse_event, partition_key
from tests.support.events import any_event, event, watch


@pytest.mark.parametrize(
    "ts",
    [
        1766311200,
        1766311200_000,
        1766311200_000_000,
        "1766311200",
        "2025-12-21T10:00:00",
        "2025-12-21T10:00:00Z",
        "2025-12-21 11:00:00+01:00",
    ],
)
def test_every_form_of_time_gives_unix_seconds(ts):
    assert parse_event(watch("u", "a", ts)).ts == 1766311200


def test_an_integer_id_is_its_decimal_string_and_text_stays_as_it_is():
    assert decode_event(b'{"type":"watch","user":7,"item":"007","other":[1]}') == parse_event(
        watch("7", "007")
    )
    assert parse_event(watch(2**64 - 1, " a ")).user == "18446744073709551615"


@pytest.mark.parametrize("tag", ["Café", " CAFÉ ", "cafe\u0301", "\uff43afé"])
def test_tags_match_without_regard_to_case_spaces_or_form(tag):
    assert parse_event(event("tag", item="a", tag=tag)).tag == "café"


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (None, "empty"),
        (b"\xff\xfe", "malformed"),
        (b"[]", "Expected `object`"),
        (b'{"user":"u","item":"a"}', "`type`"),
        (b'{"type":"like"}', "like"),
        (b'{"type":"watch","user":"u"}', "`item`"),
        (b'{"type":"watch","user":"","item":"a"}', "`user`"),
        (b'{"type":"watch","user":true,"item":"a"}', "user"),
        (b'{"type":"watch","user":1.5,"item":"a"}', "user"),
        (b'{"type":"watch","user":"u","item":"a","fraction":2}', "fraction"),
        (b'{"type":"watch","user":"u","item":"a","weight":-1}', "weight"),
        (b'{"type":"watch","user":"u","item":"a","ts":"soon"}', "`ts`"),
        (b'{"type":"watch","user":"u","item":"a","ts":"nan"}', "`ts`"),
        (b'{"type":"link","kind":"topic","source":"a","target":"b"}', "kind"),
        (b'{"type":"tag","item":"a","tag":"  "}', "`tag`"),
        pytest.param(json.dumps(watch("u" * 1025, "a")).encode(), "1024", id="long id"),
        pytest.param(
            json.dumps(event("item", item="a", tags=[1] * 1001)).encode(), "1000", id="tags"
        ),
        pytest.param(b'{"x":' + b"[" * 100_000, "nested", id="deep"),
        pytest.param(b" " * 1_000_001, "over 1000000", id="large"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(message, cause):
    with pytest.raises(InvalidEventError, match=cause):
        decode_event(message)


def test_numpy_numbers_are_numbers():
    fields = watch(np.int64(7), np.str_("a"), np.float64(5), fraction=np.float32(0.5))
    assert parse_event(fields) == parse_event(watch("7", "a", 5, fraction=0.5))


def test_a_time_more_than_a_day_ahead_is_refused():
    assert parse_event(watch("u", "a", time.time() + 80_000)).ts
    with pytest.raises(InvalidEventError, match="future"):
        parse_event(watch("u", "a", time.time() + 90_000))


@given(any_event)
def test_an_event_survives_encoding(fields):
    parsed = parse_event(fields)
    assert decode_event(encode_event(parsed)) == parsed
    assert partition_key(parsed) == fields.get("user", fields.get("item", fields.get("source")))


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=4,
)
fields = st.sampled_from(["type", "user", "item", "tag", "ts", "tags", "weight", "attributes"])


@given(
    any_event,
    st.dictionaries(fields, json_values, max_size=2),
    st.binary(max_size=3),
    st.integers(0, 80),
)
def test_a_damaged_event_is_valid_or_cleanly_refused(valid, changes, noise, at):
    message = json.dumps(valid | changes).encode()
    for read, damaged in [
        (parse_event, valid | changes),
        (decode_event, message),
        (decode_event, message[:at] + noise + message[at:]),
    ]:
        try:
            parsed = read(damaged)
        except InvalidEventError:
            continue
        assert decode_event(encode_event(parsed)) == parsed
