import json
import re
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ripplerec.store import InvalidEventError, Settings, SettingsError
from ripplerec.store.events import decode_event, encode_event, parse_event
from ripplerec.stream.files import EventFile, FileOptions
from ripplerec.stream.inputs import mappers_by_topic
from tests.support.events import any_event, event, watch
from tests.support.their_topics import SEGMENT_RULE, segment_message

WATCH = {"type": "watch", "user": "u", "item": "i"}


def settings_with(*rules, **table):
    return Settings.of(input=[{"name": "player", "topic": "theirs", "rule": list(rules), **table}])


def mapper_of(*rules, **table):
    return mappers_by_topic(settings_with(*rules, **table))["theirs"]


def mapped(rule, **message):
    (found,) = mapper_of(rule).events({"u": "ann", "i": "a", **message})
    return found


def test_the_first_rule_that_matches_is_used_and_other_messages_are_skipped():
    mapper = mapper_of(
        {"when": "bot", "type": "skip"},
        WATCH | {"when": "starts_with(event, 'thumb')", "type": "like"},
        WATCH | {"when": "event == 'thumb' || event == 'open'", "type": "seen"},
    )

    def events(**fields):
        return mapper.events({"u": 7, "i": 8.0, **fields})

    assert events(event="thumb") == [parse_event(event("like", user="7", item="8"))]
    assert events(event="open") == [parse_event(watch("7", "8", fraction=0, keep_largest=True))]
    assert events(event="thumb", bot=True) == events(event="scroll") == events() == []
    assert mapper.events_in(None, b"a tombstone") == mapper.events_in(b"42", None) == []


def test_a_rule_of_ones_own_comes_before_the_preset():
    mapper = mapper_of({"when": "userId == 'bot'", "type": "skip"}, preset="segment")
    assert mapper.events(segment_message("bot", "a", 5e8)) == []
    assert mapper.events(segment_message("ann", "a", 5e8, position=300))[0].fraction == 0.5


@pytest.mark.parametrize(
    ("roles", "message", "fraction"),
    [
        ({"played": "p", "duration": "d"}, {"p": 30, "d": "120"}, 0.25),
        ({"played": "p", "duration": "d"}, {"p": "1:30", "d": "0:02:00"}, 0.75),
        ({"played": "p", "duration": "d"}, {"p": 500, "d": 120}, 1),
        ({"played": "p", "duration": "d"}, {"p": 0}, 0),
        ({"played": "p", "duration": "d"}, {"p": 9, "d": 0}, 1),
        ({"played": "x.at_ms", "duration": "d"}, {"x": {"at_ms": 60_000}, "d": 120}, 0.5),
        ({"played_min": "p", "duration_ms": "d"}, {"p": 1, "d": 240_000}, 0.25),
        ({"percent": "p"}, {"p": 72}, 0.72),
        ({"fraction": "p"}, {"p": "72%"}, 0.72),
        ({"fraction": 0.5}, {}, 0.5),
    ],
)
def test_a_share_is_read_as_a_file_gives_it_and_is_a_report_of_progress(roles, message, fraction):
    found = mapped(WATCH | roles, **message)
    assert (found.fraction, found.keep_largest) == (pytest.approx(fraction), True)


def test_a_rule_can_have_the_latest_share_win():
    assert not mapped(WATCH | {"fraction": 0.5, "keep_largest": False}).keep_largest


@pytest.mark.parametrize(
    "time",
    [
        1_710_504_000,
        1_710_504_000_000,
        "1710504000000000",
        1_710_504_000_000_000_000,
        20_240_315_120_000,
        "2024-03-15T12:00:00Z",
        "2024-03-15T12:00:00",
        "2024-03-15 09:00:00-03:00",
        "15/03/2024 12:00",
        "3/15/2024 12:00 PM",
        "45366.50000",
    ],
)
def test_every_form_of_time_gives_unix_seconds(time):
    assert mapped(WATCH | {"ts": "t"}, t=time).ts == 1_710_504_000


def test_a_date_that_can_be_read_in_two_ways_needs_the_order():
    message = {"u": "ann", "i": "a", "t": "02/01/1970"}
    with pytest.raises(InvalidEventError, match="`date_order`"):
        mapper_of(WATCH | {"ts": "t"}).events(message)
    assert mapper_of(WATCH | {"ts": "t"}, date_order="dmy").events(message)[0].ts == 86_400


def test_a_catalogue_rule_takes_tags_times_and_a_table_of_attributes():
    rule = {"type": "item", "item": "i", "title": "t", "tags": "g", "published": "y"}
    rule |= {"language": "l", "set_attributes": {"age": "meta.age", "channel": "c"}}
    found = mapped(rule, t=1917, g="War|Drama", y=1971, l="en", meta={"age": 12})
    assert (found.title, found.tags, found.published) == ("1917", ["war", "drama"], 365 * 86_400)
    assert found.set_attributes == {"age": 12, "channel": None, "language": "en"}
    assert (mapped(rule, t="", g="").title, mapped(rule, g="").tags) == ("", [])


def test_an_impression_takes_one_item_or_a_list():
    rule = {"type": "impression", "user": "u"}
    assert mapped(rule | {"item": "i"}).items == ["a"]
    assert mapped(rule | {"items": "row[].id"}, row=[{"id": 1}, {}, {"id": "b"}]).items == [
        "1",
        "b",
    ]


def test_a_batch_gives_an_event_for_each_element_with_the_fields_that_they_share():
    mapper = mapper_of(WATCH, each="plays")
    expected = [parse_event(watch("ann", "a")), parse_event(watch("bob", "b"))]
    assert mapper.events({"u": "ann", "plays": [{"i": "a"}, {"i": "b", "u": "bob"}]}) == expected
    assert mapper.events([{"u": "ann", "i": "a"}, {"u": "bob", "i": "b"}]) == expected
    assert mapper.events({"u": "ann", "i": "a"}) == expected[:1]


def test_a_rule_can_read_the_key():
    assert (
        mapper_of(WATCH | {"user": "kafka_key"}).events_in(b'{"i": "a"}', b"ann")[0].user == "ann"
    )


@pytest.mark.parametrize(
    ("changes", "reason", "code"),
    [
        (
            {"userId": None, "anonymousId": ""},
            "`user` is missing, for the message has no userId || anonymousId",
            "missing_field",
        ),
        ({"userId": float("nan")}, "`user` is missing", "missing_field"),
        ({"properties": {"asset_id": "a", "position": float("nan")}}, "no number", "bad_field"),
        ({"userId": {"id": 1}}, "`user`", "bad_field"),
        ({"timestamp": "soon"}, "`ts` is no time that can be read: 'soon'", "bad_time"),
        ({"timestamp": "2999-01-01T00:00:00Z"}, "in the future", "bad_time"),
        ({"properties": {"asset_id": "a", "position": True}}, "`played` is no number", "bad_field"),
    ],
)
def test_a_message_that_gives_no_valid_event_is_rejected_with_the_rule(changes, reason, code):
    with pytest.raises(InvalidEventError, match=f"^rule 1: .*{re.escape(reason)}") as raised:
        mapper_of(SEGMENT_RULE).events(segment_message("ann", "a", 5e8) | changes)
    assert raised.value.code == code


@pytest.mark.parametrize(
    ("rule", "field", "fault"),
    [
        ({"user": "u", "item": "i"}, "type", "it is missing"),
        (WATCH | {"type": "wach"}, "type", "did you mean `watch`?"),
        (WATCH | {"usr": "u"}, "usr", "did you mean `user`?"),
        (WATCH | {"type": "like", "played": "p"}, "played", "has no such field"),
        ({"type": "watch", "user": "u"}, "item", "it is missing"),
        (WATCH | {"played": "p"}, "duration", "give all or none"),
        (WATCH | {"played": "p", "played_ms": "p"}, "played_ms", "given twice"),
        (WATCH | {"when": "event =="}, "when", "is no JMESPath"),
        (WATCH | {"rating": "stars"}, "rating", "test this in `when`"),
        (WATCH | {"when": True}, "when", "must be a JMESPath expression"),
        (WATCH | {"item": "video-id"}, "item", "is no JMESPath"),
        ({"type": "link", "kind": "user", "source": "a", "target": "b"}, "kind", "names a field"),
    ],
)
def test_a_bad_rule_is_refused_with_the_input_the_rule_and_the_field(rule, field, fault):
    with pytest.raises(SettingsError) as raised:
        mapper_of(WATCH, rule)
    assert str(raised.value).startswith(f"input 'player', rule 2, field `{field}`: ")
    assert fault in str(raised.value)


@pytest.mark.parametrize(
    ("table", "fault"),
    [
        ({"format": "xml"}, "`format`"),
        ({"topics": "a"}, "unknown field `topics`"),
        ({"format": "avro"}, "needs `schema_registry` or `schema_file`"),
        ({"format": "avro", "schema_file": "none.avsc"}, "none.avsc"),
        ({"schema_registry": "http://me:secret@localhost"}, "Credentials go into the settings"),
        ({"topic": "ripplerec.events"}, "in the setting `topic` too"),
        ({"rule": []}, "needs a `preset`"),
        ({"rule": WATCH}, "write [[input.rule]]"),
        ({"each": "["}, "field `each`"),
    ],
)
def test_a_bad_table_is_refused_with_its_name(table, fault):
    with pytest.raises(SettingsError, match=f"input 'player'.*{re.escape(fault)}") as raised:
        mapper_of(WATCH, **table)
    assert "secret" not in str(raised.value)


def test_two_inputs_share_neither_a_name_nor_a_topic():
    table = {"name": "a", "topic": "t", "preset": "segment"}
    for changes, fault in [({"topic": "u"}, "two inputs are named"), ({"name": "b"}, "both read")]:
        with pytest.raises(SettingsError, match=fault):
            Settings.of(input=[table, table | changes])


@given(any_event)
def test_rules_that_copy_the_fields_give_the_event_of_our_own_form(fields):
    expected = parse_event(fields)
    rule = {name: f"their.{name}" for name in expected.__struct_fields__ if name in fields}
    rule |= {"type": fields["type"]} | ({"keep_largest": False} if "fraction" in rule else {})
    assert mapper_of(rule).events_in(json.dumps({"their": fields}).encode(), None) == [expected]


any_value = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(st.characters(), max_size=12)
    | st.sampled_from(["1:2:x", "1e999", "99/99/99", "0001-01-01T00:00:00+23:59", "50%", 10**400]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=3,
)
MAPPERS = [
    mapper_of(rule)
    for rule in [
        WATCH | {"played": "a", "duration": "b", "ts": "c"},
        WATCH | {"percent": "a", "weight": "abs(b)", "ts": "c", "clock": "a"},
        WATCH | {"fraction": "a", "year": "a", "month": "b", "day": "c"},
        {"type": "impression", "user": "a", "items": "b", "list_id": "c"},
        {"type": "item", "item": "i", "tags": "a", "published": "b", "available_until": "c"},
        {"type": "item", "item": "i", "title": "a", "attributes": "b", "language": "c"},
    ]
]


@given(st.fixed_dictionaries({}, optional=dict.fromkeys("abc", any_value)))
def test_any_message_gives_a_valid_event_or_is_cleanly_rejected(values):
    for mapper in MAPPERS:
        try:
            (found,) = mapper.events({"u": "ann", "i": "a", **values})
        except InvalidEventError:
            continue
        assert decode_event(encode_event(found)) == found


def test_a_value_that_is_nested_too_deeply_to_quote_is_rejected():
    nested = []
    for _ in range(100_000):
        nested = [nested]
    with pytest.raises(InvalidEventError, match="nested too deeply"):
        mapped(WATCH | {"ts": "t"}, t=nested)


@pytest.mark.parametrize("name", ["plays.jsonl", "plays.json", "plays.csv"])
def test_a_file_is_read_by_the_same_rules(name):
    messages = [segment_message(user, "a", 5e8, position=300) for user in ("ann", None)]
    messages.append(segment_message("ann", "a", 5e8, event="Page Viewed"))
    columns = ["event", "userId", "timestamp", "properties"]
    cells = [[m[c] if c != "properties" else json.dumps(m[c]) for c in columns] for m in messages]
    rows = [",".join('"{}"'.format((c or "").replace('"', '""')) for c in row) for row in cells]
    texts = {
        "plays.jsonl": "\n".join(map(json.dumps, messages)),
        "plays.json": json.dumps(messages, indent=1),
        "plays.csv": "\n".join([",".join(columns), *rows]),
    }
    Path(name).write_text(texts[name])
    file = EventFile(name, FileOptions(input=settings_with(SEGMENT_RULE).input_named("player")))
    expected = watch("ann", "a", 5e8, fraction=0.5, keep_largest=True)
    assert list(map(msgspec.to_builtins, file)) == [expected]
    assert (file.report.mapped, file.report.skipped, file.report.bad) == (1, 1, 1)
    assert "`user` is missing" in file.report.bad_rows[0].reason
