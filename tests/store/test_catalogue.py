"""A catalogue that can be kept: its fields, its files, `items` and `search`."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ripplerec.store import InvalidEventError
from ripplerec.store.events import decode_event, encode_event, parse_event
from ripplerec.store.graph.catalogue import Entry
from ripplerec.store.records.index import PAGE_SIZE
from ripplerec.stream.files import EventFile
from tests.support.events import event, settled, watch
from tests.support.fetches import counted_fetches

JANUARY_2024 = 1_704_067_200


def test_set_attributes_changes_only_what_it_names_and_attributes_replaces_all():
    engine = settled([event("item", item="a", attributes={"age": 6, "regions": ["de"], "x": 1})])

    def attributes_after(**fields):
        engine.apply([event("item", item="a", **fields)])
        return engine.items(["a", "unknown"])["a"]["attributes"]

    changed = attributes_after(set_attributes={"age": 12, "x": None, "new": True})
    assert changed == {"age": 12, "regions": ["de"], "new": True}
    assert attributes_after(set_attributes={"new": 1})["new"] is not True
    assert attributes_after(attributes={"y": 1}, set_attributes={"z": 2.5}) == {"y": 1, "z": 2.5}


_values = st.sampled_from([1, True, "x", [1]])
_changes = st.fixed_dictionaries(
    {"type": st.just("item"), "item": st.just("a"), "ts": st.integers(1, 4)},
    optional={
        "set_attributes": st.dictionaries(st.sampled_from("pq"), _values | st.none()),
        "attributes": st.just({}),
        "published": st.integers(0, 2),
        "available_until": st.integers(0, 2),
    },
    # Two `attributes` of one time are the only ones whose order matters.
).map(lambda each: each | ({"attributes": {"p": each["ts"]}} if "attributes" in each else {}))


def entry_of(timed_events):
    entry = Entry()
    for time, each in timed_events:
        entry.apply(each, time)
    return entry


@settings(max_examples=200)
@given(st.lists(_changes, min_size=1, max_size=6), st.randoms(use_true_random=False))
def test_an_entry_is_the_same_in_any_order_and_comes_back_from_its_events(changes, rng):
    events = [(each["ts"], parse_event(each)) for each in changes]
    entry = entry_of(events)
    assert entry_of(rng.sample(2 * events, 2 * len(events)))._contents() == entry._contents()
    assert entry_of(entry.events("a")) == entry


@pytest.mark.parametrize(
    ("given_time", "seconds"),
    [
        ("2024-01-01", JANUARY_2024),
        (1000 * JANUARY_2024, JANUARY_2024),
        ("2124-01-01T00:00:00Z", 4_859_740_800),
        ("9999-12-31", 1e11 - 1),
        (253_402_300_799, 1e11 - 1),
    ],
)
def test_an_items_time_may_lie_any_way_ahead(given_time, seconds):
    parsed = parse_event(event("item", item="a", available_until=given_time))
    assert decode_event(encode_event(parsed)).available_until == parsed.available_until == seconds


def test_a_date_in_the_year_9999_is_no_time_of_an_event():
    with pytest.raises(InvalidEventError, match="in the future"):
        parse_event(watch("u", "a", "9999-12-31"))


def test_a_new_field_that_cannot_be_read_is_ignored_and_named_in_the_status(publish, reader):
    messages = [
        b'{"type":"item","item":"a","title":"A","published":true,"available_from":1e999}',
        b'{"type":"item","item":"a","published":"last spring","set_attributes":"none"}',
        b'{"type":"item","item":"a","set_attributes":{"age":6,"cast":{"lead":"x"}}}',
    ]
    # A producer and a shard each encode an event again.
    publish([decode_event(encode_event(decode_event(message))) for message in messages])
    entry = reader.items(["a"])["a"]
    assert (entry["title"], entry["attributes"], entry["published"]) == ("A", {"age": 6}, None)
    status = reader.status()
    assert status.ignored_fields == {"published": 2, "available_from": 1, "set_attributes": 2}
    assert len({status, status}) == 1


def test_a_fraction_up_to_2_is_a_full_view():
    assert parse_event(watch("u", "a", fraction=1.7)) == parse_event(watch("u", "a", fraction=1))


NIGHTLY = """id,title,genres,age,score,premium,regions,zip,cast,language,published,available_until
1,Up,Animation|Comedy,0,"8,5",yes,de|fr,01234,"Asner, Ed",en,2009,31/12/2999
2,It,Horror,18,"7,25",No,NA,98765,,en,unknown,
3,Her,,,n/a,,"[""us""]",,Phoenix; Adams,de,45292,
4,Late,,6,1,no,de,,,en,,soon
"""


def test_a_files_other_columns_become_typed_attributes():
    Path("films.csv").write_text(NIGHTLY)
    file = EventFile("films.csv")
    engine = settled(list(file))
    entries = engine.items([1, 2, 3, 4])
    assert [entry["attributes"] for entry in entries.values()] == [
        {"age": 0, "score": 8.5, "premium": True, "regions": ["de", "fr"], "zip": "01234"}
        | {"cast": "Asner, Ed", "language": "en"},
        {"age": 18, "score": 7.25, "premium": False, "regions": ["NA"], "zip": "98765"}
        | {"language": "en"},
        {"regions": ["us"], "cast": "Phoenix; Adams", "language": "de"},
    ]
    assert [entry["published"] for entry in entries.values()] == [1_230_768_000, None, JANUARY_2024]
    assert entries["1"]["available_until"] == 32_503_593_600
    assert file.report.attributes["regions"] == "list of text"
    assert file.report.bad_rows == [(5, "`available_until` is no time that can be read: 'soon'")]
    assert engine.status().ignored_fields == {"published": 1}


def test_a_nightly_upload_leaves_the_editors_attributes_and_deletes_its_own_blank_ones():
    Path("films.csv").write_text("id,title,language,regions\n1,Up,en,de\n")
    engine = settled(
        [*EventFile("films.csv"), event("item", item=1, set_attributes={"pick": True})]
    )
    Path("films.csv").write_text("id,title,language,regions\n1,Up,fr,\n")
    engine.apply(list(EventFile("films.csv")))
    assert engine.items([1])["1"]["attributes"] == {"language": "fr", "pick": True}


@pytest.mark.parametrize(
    ("other", "types"), [("view", ["Like", "Watch"]), ("unlike", ["Like", "Unlike"])]
)
def test_a_like_among_another_programs_types_does_not_make_them_bad_rows(other, types):
    Path("log.csv").write_text(f"user,item,event\nann,a,like\nann,b,{other}\n")
    assert [type(each).__name__ for each in EventFile("log.csv")] == types


def test_search_covers_every_title_in_a_few_fetches(publish, reader):
    count = 3 * PAGE_SIZE
    films = [event("item", item=f"v{n}", title=f"Film No. {n} of Ärger") for n in range(count)]
    publish([*films, watch("ann", "v2999"), watch("ann", "untitled")], clustering="off")
    fetches = counted_fetches(reader)
    assert reader.search(f"ÄRG {count - 1} film") == [f"v{count - 1}"]
    assert len(fetches) <= 5
    assert reader.search("999") == ["v999", "v2999", "v1999"]
    assert reader.search("title") == ["untitled"]
    publish([event("item", item="v999", title="Renamed")])
    assert (reader.search("renamed"), reader.search("999 film")) == (["v999"], ["v2999", "v1999"])
