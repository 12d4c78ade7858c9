import copy
import json
import pickle
import time
from pathlib import Path
from typing import get_args
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ripplerec.store import InvalidEventError
from ripplerec.store.events import (
    REMOVALS,
    Event,
    decode_event,
    encode_event,
    parse_event,
    parse_events,
    types,
)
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
        (b'{"type":"share"}', "share"),
        (b'{"type":"watch","user":"u"}', "`item`"),
        (b'{"type":"watch","user":"","item":"a"}', "`user`"),
        (b'{"type":"watch","user":true,"item":"a"}', "user"),
        (b'{"type":"watch","user":1.5,"item":"a"}', "user"),
        (b'{"type":"watch","user":"u","item":"a","fraction":2.1}', "fraction"),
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


IMITATIONS = [
    "`ts` is no time",
    "Object missing required field `user`",
    "x' - at `$.user`",
    "x - at `$.ts",
    "JSON is malformed",
    "the message has 5 bytes",
    "so long that the error's text is cut short " * 10,
]


@pytest.mark.parametrize(
    "read",
    [parse_event, lambda fields: decode_event(json.dumps(fields).encode())],
    ids=["mapping", "message"],
)
@pytest.mark.parametrize(
    ("fields", "field", "code"),
    [
        ([], None, "bad_field"),
        ({"user": "u"}, "type", "missing_field"),
        (event("watch", user="u"), "item", "missing_field"),
        (event("wash"), "type", "unknown_type"),
        ({"type": 5}, "type", "unknown_type"),
        (watch("u", "a", "soon"), "ts", "bad_time"),
        (watch("u", "a", "nan"), "ts", "bad_time"),
        (watch("u", "a", 9e10), "ts", "bad_time"),
        (watch("u", "a", [1]), "ts", "bad_time"),
        (watch("", "a"), "user", "bad_field"),
        (watch("u", 1.5), "item", "bad_field"),
        (watch("u", "a", fraction=2.1), "fraction", "bad_field"),
        (event("link", kind="tag", source="a", target=" "), "target", "bad_field"),
        (event("item", item="a", tags=[""]), "tags", "bad_field"),
        (event("item", item="a", tags=["x", []]), "tags", "bad_field"),
        (event("item", item="a", attributes={"ts": {}}), "attributes", "bad_field"),
        *(({"type": text}, "type", "unknown_type") for text in IMITATIONS),
        *((watch("u", "a", text), "ts", "bad_time") for text in IMITATIONS),
        *(
            (event("link", kind=text, source="a", target="b"), "kind", "bad_field")
            for text in IMITATIONS
        ),
    ],
)
def test_a_refusal_has_the_field_and_the_kind_of_fault_whatever_a_value_says(
    read, fields, field, code
):
    with pytest.raises(InvalidEventError) as caught:
        read(fields)
    assert (caught.value.field, caught.value.code) == (field, code)


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (None, "not_json"),
        (b"ann,v9", "not_json"),
        (b'{"type": ', "not_json"),
        pytest.param(b'{"x":' + b"[" * 100_000, "not_json", id="deep"),
        pytest.param(b" " * 1_000_001, "too_large", id="large"),
    ],
)
def test_a_fault_of_the_whole_message_has_no_field(message, code):
    with pytest.raises(InvalidEventError) as caught:
        decode_event(message)
    assert (caught.value.field, caught.value.code) == (None, code)


def test_text_that_is_no_unicode_is_a_fault_of_its_field():
    with pytest.raises(InvalidEventError) as caught:
        parse_event(event("item", item="a", title="\ud800"))
    assert (caught.value.field, caught.value.code) == ("title", "bad_field")


def test_a_batchs_error_keeps_the_field_and_the_code_and_so_do_its_copies():
    with pytest.raises(InvalidEventError) as caught:
        parse_events([watch("u", "a"), watch("u", "a", "soon")])
    for error in (caught.value, copy.copy(caught.value), pickle.loads(pickle.dumps(caught.value))):
        assert str(error).startswith("event 1 of the batch: `ts` is neither")
        assert (error.field, error.code) == ("ts", "bad_time")


def test_an_error_of_text_alone_has_no_field():
    error = InvalidEventError("text")
    assert (str(error), error.field, error.code) == ("text", None, "bad_field")


@pytest.mark.parametrize(
    ("trait", "names"),
    [
        (
            "is_removal",
            {"unwatch", "unlike", "dislike", "undislike", "untag", "unlink", "erase_user"}
            | {"remove_item", "block_item", "unblock_item", "merge_user", "edit_topic"},
        ),
        ("is_activity", {"watch", "like", "impression", "tag", "link"}),
        (
            "is_broadcast",
            {"item", "remove_item", "block_item", "unblock_item", "merge_user", "erase_user"}
            | {"edit_topic"},
        ),
    ],
)
def test_each_trait_belongs_to_these_types(trait, names):
    with_trait = [member for member in get_args(Event) if getattr(member.traits, trait)]
    assert {member.__struct_config__.tag for member in with_trait} == names
    assert trait != "is_removal" or with_trait == list(REMOVALS)


@pytest.mark.parametrize(
    ("fields", "users"),
    [
        (watch("ann", "a"), ("ann",)),
        (event("tag", user="ann", item="a", tag="x"), ("ann",)),
        (event("untag", item="a", tag="x"), ()),
        (event("link", kind="user", source="ann", target="bob"), ("ann", "bob")),
        (event("unlink", kind="item", source="a", target="b"), ()),
        (event("item", item="a"), ()),
        (event("impression", user=7, items=["a", 8]), ("7",)),
        (event("erase_user", user="ann"), ("ann",)),
    ],
)
def test_an_event_names_its_users_and_no_other_ids(fields, users):
    assert parse_event(fields).named_users() == users


@pytest.mark.parametrize(
    ("base", "body", "complaint"),
    [
        ("_UserAndItem", "pass", "must state its own `traits`"),
        ("Watch", "pass", "must state its own `traits`"),
        ("_UserAndItem", "traits = EventTraits(is_removal=False)", "is_activity"),
        ("_Event", "traits = Watch.traits", "must define `message_key`"),
        ("_UserAndItem", "traits = Watch.traits", "must be in the union"),
    ],
)
def test_a_new_type_that_is_incomplete_fails_the_import(base, body, complaint):
    new_type = f"\nclass New({base}, tag='new'):\n    {body}\n"
    source = Path(types.__file__).read_text().replace("\nEvent = ", f"{new_type}\nEvent = ")
    with pytest.raises(TypeError, match=complaint):
        exec(source, {"__name__": types.__name__, "__package__": types.__package__})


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
    assert parsed.message_key() == fields.get("user", fields.get("item", fields.get("source")))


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


@given(any_event, st.dictionaries(fields, json_values, max_size=2))
def test_a_dictionary_gives_the_same_event_or_error_as_the_union_would(valid, changes):
    def outcome():
        try:
            return parse_event(valid | changes)
        except InvalidEventError as error:
            return str(error), error.field, error.code

    with patch.dict(types.TYPES_BY_NAME, clear=True):
        expected = outcome()
    assert outcome() == expected
