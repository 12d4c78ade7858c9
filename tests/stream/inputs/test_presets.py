import base64
import io
import json
import re
import tomllib
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import fastavro
import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ripplerec.store.errors import InvalidEventError
from ripplerec.store.settings import Settings
from ripplerec.stream.inputs.mapper import Mapper
from ripplerec.stream.inputs.presets import recognised_preset
from ripplerec.stream.inputs.presets.snowplow_events import COLUMNS

TIME = "2024-03-04T05:06:07.250Z"
SECONDS = 1709528767.25
NEVER = 1e11 - 1


def mapper_of(preset, **table):
    given = Settings.of(input=[{"name": "test", "preset": preset, **table}])
    return Mapper(given.inputs[0], given)


def mapped(mapper, message, key=None):
    """Return the one event that a message becomes, as a dictionary, or None if it is skipped."""
    value = message if isinstance(message, bytes | None) else json.dumps(message).encode()
    events = mapper.events(mapper.decode(value), key and json.dumps(key).encode())
    assert len(events) <= 1
    return msgspec.to_builtins(events[0]) if events else None


def share_of(mapper, message):
    event = mapped(mapper, message)
    if event is None:
        return None
    assert event["type"] == "watch"
    assert event["keep_largest"]
    return event["fraction"]


# Segment

SEGMENT = mapper_of("segment")


def track(event, **properties):
    return {
        "type": "track",
        "event": f"Video {event}",
        "userId": "u1",
        "anonymousId": "a1",
        "timestamp": TIME,
        "properties": properties,
    }


def test_a_segment_heartbeat_is_a_report_of_progress():
    message = track("Content Playing", asset_id="v1", position=30, total_length=120)
    assert mapped(SEGMENT, message) == {
        "type": "watch",
        "user": "u1",
        "item": "v1",
        "fraction": 0.25,
        "keep_largest": True,
        "ts": SECONDS,
    }


@pytest.mark.parametrize(
    ("event", "properties", "share"),
    [
        ("Content Started", {"position": 0, "total_length": 100}, 0),
        ("Content Started", {"position": 100, "total_length": 100}, 0),
        ("Content Started", {}, 0),
        ("Content Playing", {"position": 0, "total_length": 100}, 0),
        ("Content Playing", {"position": "20", "total_length": "100"}, 0.2),
        ("Content Playing", {"position": 20, "totalLength": 100}, 0.2),
        ("Content Playing", {"position": 130, "total_length": 100}, 1),
        ("Content Playing", {"total_length": 100}, 0),
        ("Content Playing", {"position": 10}, 0),
        ("Content Playing", {"position": 10, "total_length": 0}, 0),
        ("Content Playing", {"position": 10, "total_length": -1}, 0),
        ("Content Playing", {"position": 30, "total_length": None}, 0.5),
        ("Content Playing", {"position": -30, "total_length": None}, 0.5),
        ("Content Playing", {"position": 0, "total_length": 60, "livestream": True}, 0.5),
        ("Content Started", {"position": -30, "livestream": True}, 0),
        ("Content Completed", {}, 1),
        ("Content Completed", {"total_length": 100}, 1),
        ("Content Completed", {"position": 100, "total_length": 100}, 1),
        ("Content Completed", {"position": 40, "total_length": 100}, 0.4),  # before a mid-roll
        ("Playback Paused", {"position": 40, "total_length": 100, "ad_asset_id": None}, 0.4),
        ("Playback Interrupted", {"position": 40, "total_length": 100}, 0.4),
        ("Playback Exited", {"position": 40, "total_length": 100}, 0.4),
        ("Playback Exited", {}, 0),
        ("Playback Completed", {}, 1),
        ("Playback Paused", {"position": 14, "total_length": 15, "ad_asset_id": "ad"}, None),
        ("Playback Paused", {"position": 14, "total_length": 15, "adType": "pre-roll"}, None),
        ("Playback Seek Completed", {"position": 99, "total_length": 100}, None),
        ("Playback Buffer Started", {"position": 99, "total_length": 100}, None),
        ("Ad Playing", {"position": 14, "total_length": 15}, None),
        ("Ad Completed", {}, None),
    ],
)
def test_segment_events_give_the_share_that_they_show(event, properties, share):
    asset = "content_asset_id" if event.startswith("Playback") else "asset_id"
    assert share_of(SEGMENT, track(event, **{asset: "v1"}, **properties)) == share


@pytest.mark.parametrize(
    "asset",
    [
        {"assetId": "v1"},
        {"contentAssetId": "v1"},
        {"content_asset_id": ["v1"]},
        {"content_asset_ids": ["v1"]},
        {"contentAssetIds": ["v1"]},
    ],
)
def test_segment_finds_the_asset_under_each_of_its_names(asset):
    message = track("Playback Paused", position=1, total_length=2, **asset)
    assert mapped(SEGMENT, message)["item"] == "v1"


def test_a_playback_of_several_assets_only_marks_the_first_as_seen():
    properties = {"content_asset_ids": ["v1", "v2"], "position": 90, "total_length": 100}
    start = mapped(SEGMENT, track("Playback Started", ad_asset_id=["ad"], **properties))
    assert (start["item"], start["fraction"]) == ("v1", 0)
    assert mapped(SEGMENT, track("Playback Paused", **properties)) is None


def test_a_missing_asset_skips_a_playback_event_and_rejects_a_content_event():
    assert mapped(SEGMENT, track("Playback Completed", content_asset_id=None)) is None
    with pytest.raises(InvalidEventError, match="`item` is missing"):
        mapped(SEGMENT, track("Content Completed"))


def test_segment_falls_back_to_the_visitor_and_to_other_times():
    message = track("Content Completed", asset_id=7) | {"userId": None, "timestamp": None}
    event = mapped(SEGMENT, message | {"receivedAt": TIME})
    assert (event["user"], event["item"], event["ts"]) == ("a1", "7", SECONDS)


def test_an_alias_merges_users_and_an_identify_does_not():
    alias = {"type": "alias", "previousId": "a1", "userId": "u1", "timestamp": TIME}
    merge = {"type": "merge_user", "source": "a1", "target": "u1", "ts": SECONDS}
    assert mapped(SEGMENT, alias) == merge
    assert mapped(SEGMENT, alias | {"previousId": "u1"}) is None
    assert mapped(SEGMENT, {"type": "identify", "anonymousId": "a1", "userId": "u1"}) is None


# Snowplow

SNOWPLOW = mapper_of("snowplow")
VENDOR = "com.snowplowanalytics.snowplow"


def described(schema, data, model=1):
    return {"schema": f"iglu:{schema}/jsonschema/{model}-0-0", "data": data}


def enriched(event, *entities, **fields):
    return {
        "collector_tstamp": "2024-03-04 05:06:09.000",
        "event": "unstruct",
        "domain_userid": "d1",
        "unstruct_event": described(f"{VENDOR}/unstruct_event", event),
        "contexts": described(f"{VENDOR}/contexts", list(entities)),
        "derived_tstamp": "2024-03-04 05:06:07.250",
        "event_version": "1-0-0",
    } | fields


def media(name, *entities, fields=(), **player):
    state = described(f"{VENDOR}/media_player", {"label": "v1"} | player, model=2)
    event = described(f"{VENDOR}.media/{name}_event", {})
    return enriched(event, state, *entities, **dict(fields))


def media_v1(kind, *entities, label="v1", **player):
    event = described(f"{VENDOR}/media_player_event", {"type": kind, "label": label})
    return enriched(event, described(f"{VENDOR}/media_player", player), *entities)


def as_tsv(event):
    cells = (event.get(name, "") for name in COLUMNS)
    return "\t".join(c if isinstance(c, str) else json.dumps(c) for c in cells).encode()


def session(seconds):
    return described(f"{VENDOR}.media/session", {"mediaSessionId": "s", "contentWatched": seconds})


def ad_break(kind):
    return described(f"{VENDOR}.media/ad_break", {"breakId": "b", "breakType": kind})


AD = described(f"{VENDOR}.media/ad", {"adId": "ad"})


def test_the_columns_of_enriched_tsv_stand_where_the_format_has_them():
    names = list(COLUMNS)
    places = {"user_id": 12, "contexts": 52, "unstruct_event": 58, "derived_tstamp": 124}
    assert len(names) == 131
    assert {name: names.index(name) for name in places} == places


def test_every_form_of_a_snowplow_event_gives_the_same_watch():
    event = media("ping", currentTime=30, duration=120, fields={"user_id": "u1"})
    flat = {
        "user_id": "u1",
        "derived_tstamp": TIME,
        "unstruct_event_com_snowplowanalytics_snowplow_media_ping_event_1": {},
        "contexts_com_snowplowanalytics_snowplow_media_player_2": [
            {"label": "v1", "currentTime": 30, "duration": 120}
        ],
    }
    as_texts = event | {name: json.dumps(event[name]) for name in ("unstruct_event", "contexts")}
    bare = event | {name: event[name]["data"] for name in ("unstruct_event", "contexts")}
    watch = {"type": "watch", "user": "u1", "item": "v1", "fraction": 0.25, "ts": SECONDS}
    for form in (event, flat, as_texts, bare, as_tsv(event), as_tsv(event).rstrip() + b"\n"):
        assert mapped(SNOWPLOW, form) == watch | {"keep_largest": True}
    assert SNOWPLOW.decode(as_tsv(event)).items() >= flat.items()


@pytest.mark.parametrize(
    ("message", "share"),
    [
        (media("play", currentTime=100, duration=100), 0),
        (media("pause", currentTime=40, duration=100), 0.4),
        (media("percent_progress", currentTime=50, duration=100), 0.5),
        (media("end"), 1),
        (media("ping", session(20), currentTime=90, duration=100), 0.2),
        (media("end", session(20), currentTime=100, duration=100), 0.2),
        (media("ping", currentTime=10, duration=None), 0),
        (media("ping", currentTime=30, duration=0), 0.5),
        (media("ping", currentTime=500, duration=500, livestream=True), 0.5),
        (media("pause", currentTime=500, livestream=True), 0),
        (media("ping", session(5), currentTime=500, livestream=True), 0),
        (media("ready", currentTime=0, duration=100), None),
        (media("seek_end", currentTime=99, duration=100), None),
        (media("ad_complete", currentTime=15, duration=15), None),
        (media("ping", AD, currentTime=14, duration=15), None),
        (media("ping", ad_break("linear"), currentTime=14, duration=15), None),
        (media("ping", AD, ad_break("companion"), currentTime=40, duration=100), 0.4),
        (media_v1("play", currentTime=0, duration=100), 0),
        (media_v1("pause", currentTime=40, duration=100), 0.4),
        (media_v1("percentprogress", currentTime=5, duration=None, percentProgress=25), 0.25),
        (media_v1("ended", currentTime=99.9, duration=100), 1),
        (media_v1("seeked", currentTime=99, duration=100), None),
        (media_v1("progress", currentTime=99, duration=100), None),  # of the download
        ({"event": "page_view", "domain_userid": "d1"}, None),
    ],
)
def test_snowplow_events_give_the_share_that_they_show(message, share):
    assert share_of(SNOWPLOW, message) == share
    assert share_of(SNOWPLOW, as_tsv(message)) == share


@pytest.mark.parametrize(
    ("schema", "entity", "item"),
    [
        ("com.vimeo/meta", {"videoId": 123}, "123"),
        (
            "com.youtube/youtube",
            {"url": "https://y.example/watch?t=3&v=abcDEF_-123"},
            "abcDEF_-123",
        ),
        ("org.whatwg/media_element", {"currentSrc": "//c.example/a.mp4?t=1"}, "//c.example/a.mp4"),
        ("org.whatwg/media_element", {"currentSrc": "//c.example/v?id=1"}, "//c.example/v?id=1"),
    ],
)
def test_without_a_label_the_item_is_what_the_player_has_loaded(schema, entity, item):
    assert (
        mapped(SNOWPLOW, media_v1("ended", described(schema, entity), label=None))["item"] == item
    )


def test_an_event_whose_empty_data_was_left_out_is_known_by_its_name():
    player = {"currentTime": 5, "duration": 10, "label": "v1"}
    event = {"user_id": "ann", "event_name": "ping_event", "event_vendor": f"{VENDOR}.media"}
    event["contexts_com_snowplowanalytics_snowplow_media_player_2"] = [player]
    assert SNOWPLOW.events(event)[0].fraction == 0.5
    assert SNOWPLOW.events(event | {"event_vendor": "com.example"}) == []


def test_an_id_that_is_not_the_videos_own_is_never_the_item():
    element = described("org.whatwg/media_element", {"htmlId": "player", "currentSrc": "blob:1"})
    with pytest.raises(InvalidEventError, match="the message has no label"):
        mapped(SNOWPLOW, media_v1("ended", element, label=None))


def test_an_app_has_its_own_user_id_and_anonymous_tracking_has_none():
    nobody = {"domain_userid": None, "network_userid": "00000000-0000-0000-0000-000000000000"}
    app = described(f"{VENDOR}/client_session", {"userId": "phone"})
    assert mapped(SNOWPLOW, media("end", app, fields=nobody))["user"] == "phone"
    assert mapped(SNOWPLOW, media("end", fields=nobody)) is None


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (b"\t".join([b"x"] * 60), "60 columns, and an enriched event has 131"),
        (
            as_tsv({"app_id": "x", "contexts": '{"schema": '}),
            "`contexts` is no self-describing JSON",
        ),
        (as_tsv({"app_id": "x"}).replace(b"x", b"\xff"), "not UTF-8"),
    ],
)
def test_broken_tsv_is_rejected_with_its_cause(value, reason):
    with pytest.raises(InvalidEventError, match=reason):
        mapped(SNOWPLOW, value)


def test_json_that_is_indented_with_tabs_is_not_taken_for_tsv():
    assert share_of(SNOWPLOW, json.dumps(media("end"), indent="\t").encode()) == 1


# Debezium

MILLIS = 1709528767250
DAY = datetime(2024, 3, 4, tzinfo=UTC).timestamp()


@pytest.fixture
def debezium():
    return mapper_of("debezium")


def change(op, row, **fields):
    side = "before" if op == "d" else "after"
    record = {"before": None, "after": None, side: row, "op": op, "ts_ms": MILLIS}
    return record | {"source": {"connector": "postgresql", "ts_ms": 1709528700000}} | fields


def with_schema(record, **columns):
    fields = [{"field": name} | schema for name, schema in columns.items()]
    sides = [{"field": side, "type": "struct", "fields": fields} for side in ("before", "after")]
    return {"schema": {"type": "struct", "fields": sides}, "payload": record}


@pytest.mark.parametrize("op", "cru")
@pytest.mark.parametrize("wrapped", [dict, with_schema])
def test_a_changed_row_is_a_catalogue_entry(debezium, op, wrapped):
    row = {"id": 7, "Name": "Dune", "synopsis": "Sand", "genres": "Drama|Epic", "lang": "en"}
    others = {"artist_id": 3, "rating": None, "place": {"x": 1}}
    assert mapped(debezium, wrapped(change(op, row | others))) == {
        "type": "item",
        "item": "7",
        "title": "Dune",
        "description": "Sand",
        "tags": ["drama", "epic"],
        "set_attributes": {"artist_id": 3, "rating": None, "language": "en"},
        "ts": SECONDS,
    }


@pytest.mark.parametrize(
    ("message", "key"),
    [
        (change("d", {"video_id": "v1", "title": None}), None),
        (change("d", None), {"code": "v1"}),
        (change("d", None), {"schema": {}, "payload": {"id": "v1"}}),
        (change("d", {"code": "v1", "id": 0}), {"code": "v1", "__dbz__physicalTable": "t"}),
        (change("d", None), {"shop": 3, "item_id": "v1"}),
        (change("d", None, source={"connector": "mongodb"}), {"id": '{"$oid": "v1"}'}),
        ({"id": "v1", "__deleted": "true", "__ts_ms": MILLIS}, None),
        ({"id": "v1", "__op": "d", "__source_ts_ms": str(MILLIS)}, None),
        (change("u", {"id": "v1", "is_hidden": True}), None),
        (change("u", {"id": "v1", "deleted": 1}), None),
        (change("u", {"id": "v1", "deleted_at": MILLIS}), None),
        (change("u", {"id": "v1", "IS_ACTIVE": "N"}), None),
        (change("u", {"id": "v1", "published": False}), None),
    ],
)
def test_a_deleted_or_hidden_row_removes_its_item(debezium, message, key):
    assert mapped(debezium, message, key) == {"type": "remove_item", "item": "v1", "ts": SECONDS}


def test_flags_that_hide_nothing_are_attributes(debezium):
    flags = {"is_hidden": False, "deleted_at": None, "active": None, "published": 1}
    event = mapped(debezium, change("u", {"id": 1, "release_date": 19786} | flags))
    assert (event["set_attributes"], event["published"]) == (flags, DAY)


@pytest.mark.parametrize(
    "message",
    [
        None,
        {"schema": None, "payload": None},
        change("t", None),
        change("m", None, message={"prefix": "p"}),
        {"ts_ms": MILLIS},
        {"source": {}, "ts_ms": MILLIS, "databaseName": "shop", "ddl": "DROP TABLE videos"},
        {"status": "BEGIN", "id": "5:7", "event_count": None, "data_collections": None},
    ],
)
def test_records_that_change_no_row_are_skipped(debezium, message):
    assert mapped(debezium, message, {"id": 1}) is None


def test_a_row_without_an_id_is_rejected_with_its_columns(debezium):
    with pytest.raises(InvalidEventError, match=r"\['code', 'title'\] is the item"):
        mapped(debezium, change("c", {"code": 1, "title": "Dune"}))


def test_a_flattened_row_keeps_its_added_fields_out_of_the_attributes(debezium):
    row = {"id": 1, "title": "Dune", "op": "x", "__deleted": "false", "__table": "videos"}
    entry = {"type": "item", "item": "1", "title": "Dune", "set_attributes": {"op": "x"}}
    assert mapped(debezium, row) == entry


def test_null_clears_the_tags_and_lifts_the_window(debezium):
    row = {"id": 1, "tags": None, "available_from": None, "available_to": None}
    event = mapped(debezium, change("u", row))
    assert (event["tags"], event["available_from"], event["available_until"]) == ([], 0, NEVER)


def test_an_unchanged_large_value_overwrites_nothing(debezium):
    text = "__debezium_unavailable_value"
    row = {"description": text, "tags": [text], "notes": text, "ranks": list(text.encode())}
    event = mapped(debezium, change("u", {"id": 1, "title": "Dune"} | row))
    assert event == {"type": "item", "item": "1", "title": "Dune", "ts": SECONDS}


@pytest.mark.parametrize(
    ("kind", "value", "seconds"),
    [
        ("Date", 19786, DAY),
        ("Date", 1999, 1999 * 86400),
        ("Date", -3000, -3000 * 86400),
        ("Date", 2932896, NEVER),
        ("Date", -2147472692, NEVER),
        ("Timestamp", MILLIS, SECONDS),
        ("Timestamp", 253402214400000, NEVER),
        ("MicroTimestamp", MILLIS * 10**3, SECONDS),
        ("MicroTimestamp", 253402300799000000, NEVER),
        ("MicroTimestamp", 9223372036825200000, NEVER),
        ("NanoTimestamp", MILLIS * 10**6, SECONDS),
        ("ZonedTimestamp", TIME, SECONDS),
    ],
)
def test_times_are_read_in_each_unit_with_or_without_the_schema(debezium, kind, value, seconds):
    record = change("c", {"id": 1, "available_until": value})
    for message in (
        record,
        with_schema(record, available_until={"name": f"io.debezium.time.{kind}"}),
    ):
        assert mapped(debezium, message)["available_until"] == pytest.approx(seconds, abs=1e-3)


def test_the_schema_makes_numbers_of_decimals_and_dates(debezium):
    digits = base64.b64encode((1999).to_bytes(2)).decode()
    message = with_schema(
        change("c", {"id": {"scale": 0, "value": digits}, "price": digits, "shot": 19786}),
        price={"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}},
        shot={"name": "io.debezium.time.Date"},
    )
    event = mapped(debezium, message)
    assert (event["item"], event["set_attributes"]) == ("1999", {"price": 19.99, "shot": DAY})


@pytest.mark.parametrize(("days", "seconds"), [(19786, DAY), (9, 9 * 86400), (-2147472692, NEVER)])
def test_a_record_in_avro_gives_the_same_entry(tmp_path, days, seconds):
    date = {"type": "int", "connect.name": "io.debezium.time.Date"}
    columns = [{"name": "id", "type": "long"}, {"name": "available_to", "type": ["null", date]}]
    fields = {
        "before": ["null", {"type": "record", "name": "Value", "fields": columns}],
        "after": ["null", "Value"],
        "op": "string",
        "ts_ms": ["null", "long"],
    }
    schema = {"type": "record", "name": "Envelope"}
    schema["fields"] = [{"name": name, "type": kind} for name, kind in fields.items()]
    (tmp_path / "s.avsc").write_text(json.dumps(schema))
    value = io.BytesIO()
    fastavro.schemaless_writer(value, schema, change("c", {"id": 1, "available_to": days}))
    mapper = mapper_of("debezium", format="avro", schema_file=str(tmp_path / "s.avsc"))
    entry = {"type": "item", "item": "1", "available_until": seconds, "ts": SECONDS}
    assert mapped(mapper, value.getvalue()) == entry


def test_a_mongodb_document_is_read_from_its_extended_json(debezium):
    document = {
        "_id": {"$oid": "abc"},
        "title": "Dune",
        "published": {"$date": {"$numberLong": str(MILLIS)}},
        "views": {"$numberLong": "5"},
    }
    event = mapped(debezium, change("c", json.dumps(document)), {"id": '{"$oid": "abc"}'})
    assert (event["item"], event["published"]) == ("abc", SECONDS)
    assert event["set_attributes"] == {"views": 5}


def test_a_partial_mongodb_update_changes_only_its_fields(debezium):
    update = {"updatedFields": '{"title": "Dune", "cast.0": "x"}', "removedFields": ["views"]}
    message = change("u", None, updateDescription=update, source={"connector": "mongodb"})
    event = mapped(debezium, message, {"id": '"v1"'})
    assert event.items() >= {"item": "v1", "title": "Dune"}.items()
    assert event["set_attributes"] == {"views": None}


@given(st.lists(st.tuples(st.sampled_from("crud"), st.integers(0, 1), st.integers(0, 1))))
@settings(max_examples=40)
def test_the_changes_of_a_row_keep_their_order_even_in_one_millisecond(changes):
    debezium = mapper_of("debezium")
    now = MILLIS
    times = {0: [], 1: []}
    for number, (op, row, elapsed) in enumerate(changes):
        now += elapsed
        source = {"ts_ms": 0 if op == "r" else 1709528700000}
        message = change(op, {"id": row, "n": number}, ts_ms=now, source=source)
        event = mapped(debezium, message)
        assert mapped(debezium, message) == event
        if not (op == "d" and times[row] and times[row][-1][1] == "d"):
            times[row].append((event["ts"], op))
    for history in times.values():
        order = [ts for ts, _ in history]
        assert order == sorted(set(order))


def test_two_inputs_do_not_share_what_they_remember():
    for op in "cd":
        assert mapped(mapper_of("debezium"), change(op, {"id": 1}))["ts"] == SECONDS


# All presets

EXAMPLES = {
    "segment": [track("Playback Paused", content_asset_id="v1", position=1, total_length=2)],
    "snowplow": [media("ping", session(1), duration=2), media_v1("pause", currentTime=1)],
    "debezium": [
        with_schema(
            change("u", {"id": 1, "tags": [], "published": 5, "attributes": "{}", "price": "AQ=="}),
            published={"name": "io.debezium.time.Date"},
            price={"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}},
        ),
        change("u", None, updateDescription={"updatedFields": "{}", "removedFields": ["a"]}),
        {"id": 1, "available_from": 5, "__op": "c", "__deleted": "false", "__ts_ms": 1},
    ],
}
ODD_VALUES = [None, True, -1, 0.5, 1e308, 10**400, "", "x", "[]", "\ud800", [], [[]], {}, {"a": {}}]


def damaged(value):
    """Yield a copy of a value for each of its parts and each odd value, with that in its place."""
    yield from ODD_VALUES
    if isinstance(value, dict):
        for name, part in value.items():
            yield from (value | {name: other} for other in damaged(part))
    elif isinstance(value, list):
        for index, part in enumerate(value):
            yield from ([*value[:index], other, *value[index + 1 :]] for other in damaged(part))


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_damaged_message_is_mapped_skipped_or_rejected_and_breaks_nothing(name):
    mapper = mapper_of(name)
    for example in EXAMPLES[name]:
        assert recognised_preset([example]) == name
        for message in damaged(example):
            assert recognised_preset([message]) in (name, None)
            with suppress(InvalidEventError):
                mapper.events(message, b'{"id": "1"}')


def test_the_rules_in_the_manual_come_before_their_preset():
    page = (Path(__file__).parents[3] / "docs/input-presets.md").read_text()
    blocks = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    mappers = {}
    for table in (tomllib.loads(block)["input"][0] for block in blocks):
        mappers[table["preset"]] = mapper_of(**table)

    identify = {"type": "identify", "anonymousId": "a1", "userId": "u1"}
    assert mapped(mappers["segment"], identify)["type"] == "merge_user"
    assert mapped(mappers["segment"], EXAMPLES["segment"][0]) is None
    video = described("com.example/video", {"id": "own"})
    ping = as_tsv(media("ping", video, currentTime=1, duration=2) | {"event_name": "ping_event"})
    assert mapped(mappers["snowplow"], ping).items() >= {"item": "own", "fraction": 0.5}.items()
    for status, event_type in (("draft", "remove_item"), ("live", "item")):
        row = change("u", {"id": 1, "status": status})
        assert mapped(mappers["debezium"], row)["type"] == event_type
