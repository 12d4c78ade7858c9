"""The cells of a file are found as they were meant, however it is written."""

import csv
import io
import json
from collections import Counter
from datetime import datetime, timedelta, timezone

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ripplerec.store import FileError
from ripplerec.store.events import decode_event, encode_event
from ripplerec.stream.files.cells import CellFormat
from ripplerec.stream.files.splitting import split
from tests.support.events import event, watch
from tests.support.reading import lines, parsed, read, warned

quickly = settings(max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.mark.parametrize("delimiter", ["|", "\t", "::", ";", ","])
def test_a_short_header_names_the_first_columns_and_says_so(delimiter):
    rows = [[str(n), f"Film{n}" + " II" * (n % 2), "1995", "", "0"] for n in range(3)]
    events, report = read("\n".join(map(delimiter.join, rows)), header=["item", "title"])
    assert [[each.item, each.title] for each in events] == [row[:2] for row in rows]
    assert warned(report, "5 columns", "2 names")


def test_a_short_header_that_misses_the_times_is_refused():
    with pytest.raises(FileError, match=r"tabs has 4 columns.* 3 names.*column 4"):
        read("11\t201\t3\t881000000\n", header=["user", "item", "ts"])


def test_a_delimiter_inside_the_last_cell_does_not_split_the_line():
    assert read("a x|y|z\nb x|y|w", header=["item", "tags"])[0][0].tags == ["x", "y", "z"]


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("genre:token_seq", "Drama Crime"),
        ("class:token_seq", "Drama Crime"),
        ("categories:token_seq", "'Drama', 'Crime'"),
        ("categories", "[['Drama', 'Crime']]"),
        ("genres", '[{"id": 1, "name": "Drama"}, {"id": 2, "name": "Crime"}]'),
    ],
)
def test_tags_are_read_in_the_form_of_their_column(column, cell):
    (entry,), _ = read(f"item_id:token\ttitle:token_seq\t{column}\na\tNight Train\t{cell}")
    assert (entry.title, entry.tags) == ("Night Train", ["drama", "crime"])


@pytest.mark.parametrize("title", ["10,000 BC", "Me, Myself,I", 'The "Best", of 1,2'])
def test_a_title_with_bare_commas_stays_as_it_was_written(title):
    assert read(f"item,title\na, {title} ")[0][0].title == title


@pytest.mark.parametrize(
    "text",
    [
        "```csv\nid,title\na,A\n```",
        "Here is a list, by title:\n\n```\nid,title\na,A\n```\nThat is all, with one item.",
        "| id | title |\n|:---|---|\n| a | A |",
        " id | title\n----+------\n a  | A\n(1 row)",
        "id,title\na,A\nTotal,",
        "id,title\na,A\nGrand Total",
    ],
    ids=range(6),
)
def test_fences_rules_and_totals_are_no_items(text):
    events, report = read(text)
    assert (events, report.bad) == (parsed(event("item", item="a", title="A")), 0)


@pytest.mark.parametrize(
    "text",
    [
        '```json\n[\n{"id": "a",\n"title": "A"}\n]\n```',
        'The films:\r\n```\r\n{"id": "a", "title": "A"}\r\n```\r\nEnjoy!',
        '~~~\n[{"type": "item", "item": "a", "title": "A"}]\n~~~',
        '{"id": "a", "title": "A"}\n```',
        '{"page": 1, "results": [{"id": "a", "title": "A"}]}',
        "{'id': 'a', 'title': \"A\"}",
    ],
)
def test_objects_are_read_in_fences_in_an_envelope_and_as_python_prints_them(text):
    events, report = read(text)
    assert ([(each.item, each.title) for each in events], report.bad) == ([("a", "A")], 0)


def test_a_bad_row_in_fenced_json_has_its_line_in_the_file():
    report = read('Look:\n```\n[\n{"id": "a", "title": "A"},\n7\n]\n```')[1]
    assert [row.line for row in report.bad_rows] == [5]


def test_a_python_line_that_is_no_literal_is_a_bad_row():
    events, report = read("{'id': 'a', 'title': 'A'}\n{'id': str(2), 'title': 'B'}")
    assert (len(events), report.bad) == (1, 1)


def test_a_backslash_escapes_a_quote_only_where_plain_csv_is_broken():
    text = 'id;title;shelf\na;"The \\"Q\\"; II";x\nb;"C:\\";y\nc;"z\\""\nend";z'
    assert [each.title for each in read(text)[0]] == ['The "Q"; II', "C:\\", 'z\\"\nend']


def test_lists_and_objects_in_a_catalogue_stay_readable_text():
    entry = {"id": "a", "description": ["One.", "Two."], "genres": "\\N", "more": {"類": "é"}}
    (item,) = read(json.dumps(entry))[0]
    assert (item.description, item.tags) == ("One.\nTwo.", [])
    assert item.set_attributes == {"more": '{"類": "é"}'}


def test_a_total_is_told_from_a_user_or_an_item_of_that_name():
    assert read("user,item,plays\n1,5,2\nTotal,5,2")[1].skipped == 1
    assert read("user,item\nann,5\nTotal,5")[1].events == 2
    assert read("id,title\n1,Up\nTotal,Total Recall")[1].events == 2


@pytest.mark.parametrize("item", ["\uff11\uff12", "12.0"])
def test_an_id_that_looks_like_another_stays_text_with_a_warning(item):
    events, report = read(f"user,item,ts\nu,{item},1")
    assert (events, len(report.warnings)) == (parsed(watch("u", item, 1)), 1)


@quickly
@given(
    st.sampled_from(",;\t|"),
    st.lists(st.tuples(st.text(' a",;|', max_size=4), *[st.booleans()] * 3), min_size=2),
)
def test_spaces_count_only_inside_quotes(delimiter, cells):
    written = []
    expected = []
    for text, wants_quotes, has_space_before, has_space_after in cells:
        is_quoted = wants_quotes or '"' in text or delimiter in text
        cell = '"' + text.replace('"', '""') + '"' if is_quoted else text
        written.append(" " * has_space_before + cell + " " * has_space_after)
        expected.append(text if is_quoted else text.strip())
    assert split(delimiter.join(written), delimiter) == expected


@quickly
@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2024, 1, 1)),
    st.integers(-48, 56),
    st.sampled_from(["%Y-%m-%d %H:%M:%S.%f %z XST", "%a %b %d %Y %H:%M:%S.%f GMT%z (Some Time)"]),
)
def test_a_time_in_any_zone_is_the_moment_that_was_written(moment, quarters, form):
    moment = moment.replace(tzinfo=timezone(timedelta(minutes=15 * quarters)))
    assert CellFormat().timestamp(moment.strftime(form)) == moment.timestamp()


TYPES = {"view": "watch", "Click": "watch", "fav": "like", "dislike": "dislike", "zoom": None}
TYPES |= {"impression": "impression"}
ids = st.text('ab07,"é', min_size=1, max_size=3)


@quickly
@given(st.lists(st.tuples(ids, ids, st.sampled_from(list(TYPES))), max_size=6))
def test_a_log_gives_the_same_events_as_text_as_json_and_nested(rows):
    records = [
        {"user": user, "item": item, "type": word, "ts": ts}
        for ts, (user, item, word) in enumerate([("u", "a", "view"), *rows])
    ]
    text = io.StringIO()
    csv.writer(text).writerows([records[0].keys(), *(each.values() for each in records)])
    events, report = read(text.getvalue())
    assert report.types == Counter(filter(None, (TYPES[each["type"]] for each in records)))
    assert report.events + report.skipped == len(records)
    nested = [{"user": each.pop("user"), "events": [each]} for each in map(dict, records)]
    assert read(lines(*records))[0] == read(json.dumps(nested))[0] == events


NAMES = "type event user session item items id ts date time label like rating percent played"
NAMES += " duration title tags hidden events"
TEXTS = ["", " ", "watch", "view", "impression", "Total", "NA", "[", "a-1 b-0", "1:2", "1e999"]
TEXTS += ["1,200", "2024-03-04", "13/13/2024"]
keys = st.sampled_from(NAMES.split())
values = st.recursive(
    st.sampled_from([None, True, 0, 1, -1, 0.5, 1e308, 1709510400, *TEXTS]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(keys, inner, max_size=3),
    max_leaves=4,
)


@settings(quickly, max_examples=150)
@given(
    st.lists(st.dictionaries(keys, values, max_size=6), min_size=1, max_size=3),
    st.sampled_from([{}, {"user": "u"}, {"user": "u", "item": "a"}]),
    st.sampled_from([{}, {"user": "me"}, {"min_rating": 1}, {"types": {"1": "seen"}}]),
)
def test_any_json_gives_valid_events_bad_rows_or_a_clean_refusal(objects, shared, options):
    try:
        events, report = read(lines(*(shared | each for each in objects)), **options)
    except FileError:
        return
    assert [decode_event(encode_event(each)) for each in events] == events
    assert report.events + report.bad + report.skipped >= 1
    assert sum(report.types.values()) == report.events
