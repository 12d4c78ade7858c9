import gzip
import json
import tracemalloc
from datetime import datetime
from pathlib import Path

import pyarrow.parquet
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ripplerec.store import FileError
from ripplerec.store.events import encode_event
from ripplerec.stream.files import EventFile, FileOptions, ordering
from tests.support.events import event, watch
from tests.support.reading import MARCH_4, parsed, read

CSV = "userId,Video ID,timestamp,fraction\n007,café,1709510400,0.5\nNA,1e3,1709510401,1\n"
EXPECTED = [
    watch("007", "café", MARCH_4, fraction=0.5),
    watch("NA", "1e3", MARCH_4 + 1, fraction=1),
]
RECORDS = [
    {"User": e["user"], "item_id": e["item"], "time": e["ts"], "fraction": e["fraction"]}
    for e in EXPECTED
]


FORMS = {
    "commas": CSV,
    "tabs": CSV.replace(",", "\t"),
    "semicolons and decimal commas": CSV.replace(",", ";").replace(".", ","),
    "double colons": CSV.replace(",", "::"),
    "spaces after commas": CSV.replace(",", ", "),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CSV.splitlines()),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "blank rows": "\n" + CSV.replace("\n", "\n\n,,,\n"),
    "a title": "Video views by user and time\nExported: today\n\n" + CSV,
    "sep line": "sep=|\n" + CSV.replace(",", "|"),
    "gzip": gzip.compress(CSV.encode()),
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "json lines": "\n".join(map(json.dumps, EXPECTED)),
    "json array": json.dumps(EXPECTED, indent=2, ensure_ascii=False).encode("utf-16"),
    "json records": "\n".join(map(json.dumps, RECORDS)),
    "json array of records": json.dumps(RECORDS),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_events(form):
    events, report = read(FORMS[form])
    assert (events, report.bad) == (parsed(*EXPECTED), 0)


def test_parquet_keeps_ids_and_times():
    columns = {
        "user": ["007"],
        "item": [7.0],
        "ts": pyarrow.array([datetime(2024, 3, 4)], "timestamp[ns]"),
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), "table")
    assert list(EventFile("table")) == parsed(watch("007", "7", MARCH_4))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("user,movieId,tag\nu,a,Jazz", {}, event("tag", user="u", item="a", tag="jazz")),
        (
            'id,title,genres\na,"A, B",x|y',
            {},
            event("item", item="a", title="A, B", tags=["x", "y"]),
        ),
        ("id,title\na,A, B", {}, event("item", item="a", title="A, B")),
        ('id,title\na,"two\nlines"', {}, event("item", item="a", title="two\nlines")),
        ('id\tname\na\t"Weird" Al', {}, event("item", item="a", title='"Weird" Al')),
        ('item,tag\na,"1,2"', {"contents": "catalogue"}, event("item", item="a", tags=["1", "2"])),
        ("Source,Target\na,b", {}, event("link", kind="item", source="a", target="b")),
        ("userID\tfriendID\na\tb", {}, event("link", kind="user", source="a", target="b")),
        ("type,user,item\nerase_user,u,", {}, event("erase_user", user="u")),
        ("u::null::9", {"header": ["user", "item", "rating"]}, watch("u", "null")),
        ("who,what\nu,a", {"columns": {"user": "Who", "item": "what"}}, watch("u", "a")),
        ("user,item,% watched\nu,a,80", {}, watch("u", "a", fraction=0.8)),
        ("user,item,play_time_ms,duration_s\nu,a,500,2", {}, watch("u", "a", fraction=0.25)),
        ("user,item,played,duration\nu,a,3:00,2:00", {}, watch("u", "a", fraction=1)),
        ("user,item,day,month,year\nu,a,4,3,2024", {}, watch("u", "a", MARCH_4)),
        ("user,item,date,time\nu,a,2024-03-04,00:01", {}, watch("u", "a", MARCH_4 + 60)),
    ],
)
def test_columns_tell_what_a_file_holds(text, options, expected):
    assert read(text, **options)[0] == parsed(expected)


@pytest.mark.parametrize(
    "written",
    [
        "2024-03-04",
        "2024/03/04 00:00",
        "20240304",
        "04.03.2024",
        "4 March 2024",
        "Mar 4 2024 12:00 AM",
        "Mon 04 Mar 2024 01:00:00 +0100",
        "2024-03-04 00:00:00 UTC",
        "1709510400000",
        "1709510400000000000",
        "1,7095104E+09",
    ],
)
def test_dates_are_read_as_people_write_them(written):
    assert read(f"user;item;ts\nu;a;{written}")[0] == parsed(watch("u", "a", MARCH_4))


def test_day_and_month_are_told_apart_by_any_row_or_by_a_flag():
    text = "user,item,ts\n" + "u,a,03/04/2024\n" * 2000
    with pytest.raises(FileError, match=r"03/04/2024.*--date-order"):
        read(text)
    assert (
        read(text, date_order="mdy")[0][0].ts == read(text + "u,a,03/13/2024")[0][0].ts == MARCH_4
    )
    assert read(text + "u,a,13/03/2024")[0][0].ts == MARCH_4 + 30 * 86_400
    assert read(text + "u,a,13/03/2024", date_order="mdy")[1].bad == 1


def test_the_decimal_mark_is_told_by_any_number_or_by_a_flag():
    text = "user;item;weight\nu;a;1,200\n"
    with pytest.raises(FileError, match=r"1,200.*--decimal"):
        read(text)
    assert read(text + "u;b;0,5")[0][0].weight == read(text, decimal="comma")[0][0].weight == 1.2
    assert read(text + "u;b;0.5")[0][0].weight == read(text, decimal="point")[0][0].weight == 1200


def test_a_spreadsheets_serial_dates_are_dates():
    assert read("user,item,date\nu,a,45355.5")[0][0].ts == MARCH_4 + 43_200
    assert read("user,item,ts\nu,a,45355")[0][0].ts == 45355


def test_damaged_utf8_is_a_bad_row_and_not_another_encoding():
    assert read("user,item\nZoë".encode() + b"\xff,a")[1].bad_rows[0].line == 2


def test_bad_rows_are_reported_by_line_and_the_rest_are_read():
    events, report = read('user,item,ts\nu,a,1\n,b,2\nu,c,soon\n\nu,d\nu,e,5,6\nu,"f,6\nu,g,7')
    assert [e.item for e in events] == ["a", '"f', "g"]
    assert [row.line for row in report.bad_rows] == [3, 4, 6, 7]
    assert "`user`" in report.bad_rows[0].reason
    events, report = read('oops\n{"type":"watch","user":"u","item":"a"}\n{"user":"u","item":"b"}')
    assert (len(events), [row.line for row in report.bad_rows]) == (1, [1, 3])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,2,3", "--header"),
        ("user,when\nu,1", "--column item="),
        ("user,item,item\nu,a,b", "two columns"),
        (b"PK\x03\x04", "Excel"),
        (bytes(range(128)), "not text"),
        (gzip.compress(CSV.encode())[:-12], "ended before"),
        (json.dumps(EXPECTED)[:-1], "not closed"),
        (b"PAR1 and no more", "Parquet"),
        ("id,title\na,Привет".encode("cp1251"), "--encoding"),
    ],
    ids=range(9),
)
def test_a_file_that_cannot_be_read_names_the_cause(content, cause):
    with pytest.raises(FileError, match=f"cannot read file: .*{cause}"):
        read(content)


def test_a_bad_value_in_a_json_array_is_reported_by_its_first_line_and_the_rest_are_read():
    values = [watch("u", "a"), watch("u", "b", weight=float("nan")), watch("u", "c")]
    events, report = read(json.dumps(values, indent=1))
    assert [e.item for e in events] == ["a", "c"]
    assert [row.line for row in report.bad_rows] == [8]


def test_numbers_in_a_json_array_stay_as_written_where_they_are_ids():
    ids = ["1.50", "1e3", "-0", "0.0000001", str(2**70)]
    objects = ",".join(f'{{"user": "u", "item": {item}}}' for item in ids)
    assert [e.item for e in read(f"[{objects}]")[0]] == ids


def test_json_objects_may_follow_each_other_and_have_windows_1252_in_them():
    text = "".join(json.dumps(e, indent=1, ensure_ascii=False) for e in EXPECTED)
    assert read(text.encode("cp1252"))[0] == parsed(*EXPECTED)


@pytest.mark.parametrize(("start", "repeated"), [(b'"', b"x"), (b"", b"[")], ids=["long", "deep"])
def test_an_endless_json_value_is_refused_in_bounded_memory(start, repeated):
    Path("big").write_bytes(gzip.compress(b'[\n{"user": ' + start + repeated * 50_000_000, 1))
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match="value at line 2 is broken, or over"):
            list(EventFile("big"))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20_000_000


def test_an_endless_line_is_refused_in_bounded_memory():
    Path("big").write_bytes(gzip.compress(b"user,item\nu," + b"x" * 200_000_000 + b"\nu,a", 1))
    file = EventFile("big")
    tracemalloc.start()
    events = list(file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (events, file.report.bad_rows[0].line) == (parsed(watch("u", "a")), 2)
    assert peak < 20_000_000


pieces = st.sampled_from(
    [*b'" , ; \t \n \r [ ] { } - / : % 0 e999 \0 \xff \xc3 13/13/2024 nan'.split(b" "), b" "]
)


@settings(max_examples=1500, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(list(FORMS)),
    st.lists(
        st.tuples(st.integers(0, 250), pieces | st.binary(max_size=3), st.integers(0, 9)),
        max_size=4,
    ),
)
def test_a_damaged_file_gives_events_bad_rows_or_a_clean_refusal(form, damage):
    content = FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode()
    for at, piece, cut in damage:
        at %= len(content) + 1
        content = content[:at] + piece + content[at + cut :]
    try:
        events, report = read(content)
    except FileError:
        return
    assert len(list(map(encode_event, events))) == report.events


def test_more_events_than_fit_in_memory_are_put_in_order(monkeypatch):
    monkeypatch.setattr(ordering, "EVENTS_PER_RUN", 7)
    events = parsed(*(watch("u", f"i{n}", ts=n * 37 % 50) for n in range(100)))
    with ordering.Ordered(events) as ordered:
        assert len(ordered._spilled) == 14
        assert list(ordered) == sorted(events, key=lambda e: e.ts)


def test_events_without_times_keep_their_place():
    events = parsed(
        watch("u", "a", 9), watch("u", "b", 1), watch("u", "c"), event("erase_user", user="u")
    )
    with ordering.Ordered(events) as ordered:
        assert list(ordered) == [events[1], events[2], events[0], events[3]]


@pytest.mark.parametrize(
    ("path", "options", "contents", "count"),
    [
        ("movielens/ratings.csv", {}, "watches", 100_836),
        ("movielens/tags.csv", {}, "tags", 3683),
        ("movielens/movies.csv", {}, "catalogue", 9742),
        (
            "movietweetings/ratings.dat",
            {"header": ["user", "item", "rating", "ts"]},
            "watches",
            141_695,
        ),
        ("movietweetings/movies.dat", {"header": ["item", "title", "tags"]}, "catalogue", 12_611),
        ("globo/clicks.csv.gz", {}, "watches", 1_539_265),
        ("kuairand/plays.csv.gz", {}, "watches", 228_329),
        ("kuairand/videos.csv", {"contents": "catalogue"}, "catalogue", 7583),
        ("lastfm/user_taggedartists.dat", {}, "tags", 186_479),
        ("lastfm/user_friends.dat", {}, "user-links", 25_434),
        ("lastfm/artists.dat", {}, "catalogue", 17_632),
    ],
)
def test_public_data_loads_as_it_is(data, path, options, contents, count):
    file = EventFile(data / path, FileOptions(**options))
    assert (sum(1 for _ in file), file.report.contents, file.report.bad_rows) == (
        count,
        contents,
        [],
    )


SEQUENCES = "1 1 2 3 4\n2 5 6 007 8 1\n3 2 3 4 5 6 7\n"


@pytest.mark.parametrize("delimiter", [None, ","])
def test_a_line_of_a_sequences_file_is_a_user_and_their_items(delimiter):
    text = "# a comment\r\nann a  007 a \r\n\r\nbob\r\n7 b\r\n".replace(" ", delimiter or " ")
    events, report = read(text, contents="sequences", delimiter=delimiter)
    assert events == parsed(*(watch("ann", item) for item in ("a", "007", "a")), watch("7", "b"))
    assert [line for line, _ in report.bad_rows] == [4]


@pytest.mark.parametrize(
    ("text", "options", "advice"),
    [
        (SEQUENCES, {}, "--contents sequences"),
        (SEQUENCES, {"header": ["user", "item", "ts"]}, "--contents sequences"),
        (SEQUENCES, {"contents": "sequences", "header": ["user"]}, "neither --header"),
        (SEQUENCES.replace(" ", ","), {"contents": "sequences"}, "--delimiter"),
        ("user item ts\nann a 5\n", {"contents": "sequences"}, "header"),
        ('{"user": "ann", "item": "a"}', {"contents": "sequences"}, "not JSON"),
    ],
)
def test_sequences_and_tables_are_not_taken_for_each_other(text, options, advice):
    with pytest.raises(FileError, match=advice):
        read(text, **options)
