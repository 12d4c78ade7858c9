import gzip
import io
import json
import os
import resource
import shutil
import struct
import sys
import threading
import tracemalloc
import zipfile
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import fastavro
import msgspec
import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from ripplerec.store import FileError
from ripplerec.store.events import parse_event
from ripplerec.store.settings.inputs import Input
from ripplerec.stream.files import EventFile, FileOptions, archives, unpacking, workbooks
from ripplerec.stream.files.ordering import Ordered
from ripplerec.stream.files.unpacking import zstd
from tests.support.events import event, watch
from tests.support.exports import (
    CODECS,
    as_avro,
    as_csv,
    as_json,
    as_parquet,
    as_workbook,
    read,
    read_path,
    tarred,
    with_sheet_xml,
    workbook,
    write,
    zipped,
)

MARCH_4 = 1709510400
NAMES = ["user", "item", "ts", "fraction"]
HEADER = "user,item,ts\n"
LOG = (HEADER + "".join(f"u{n % 7},i{n},{MARCH_4 + n}\n" for n in range(300))).encode()
FORMATS = [as_csv, as_json, as_parquet, as_avro, as_workbook]
ZIP_METHODS = [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]
ARCHIVES = [tarred, *(partial(zipped, method=method) for method in ZIP_METHODS)]
CONTAINERS = {
    **CODECS,
    "zip": lambda data: zipped({"log.csv": data}),
    "zip of LZMA": lambda data: zipped({"log.csv": data}, zipfile.ZIP_LZMA),
    "tar": lambda data: tarred({"log.csv": data}),
    "tar.gz": lambda data: gzip.compress(tarred({"log.csv": data})),
}
RULE = {"type": "watch", "user": "who", "item": "what"}
uses_folder = partial(settings, suppress_health_check=list(HealthCheck), deadline=None)


def parsed(*events):
    return list(map(parse_event, events))


def items(events):
    return [each.item for each in events]


def left_out(report):
    return " ".join(warning for warning in report.warnings if warning.startswith("left out"))


def clear():
    shutil.rmtree("export") if Path("export").is_dir() else Path("export").unlink(missing_ok=True)


def read_piped(content, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(content)))
        return read_path("-", **options)


def rules(**more):
    return msgspec.convert({"name": "log", "rule": [RULE], **more}, Input)


@pytest.fixture
def low_floor(monkeypatch):
    monkeypatch.setattr(unpacking, "ALWAYS_UNPACKED_BYTES", 1_000_000)


# Any container


ids = st.sampled_from(["007", "1e3", "café", "a,b", 'say "hi"', "video", "user", "#1", "日本", 42])
rows = st.tuples(ids.map(str), ids.map(str), st.integers(MARCH_4, MARCH_4 + 10**7), st.just(0.25))
codecs = st.lists(st.sampled_from(list(CODECS.values())), max_size=1)


@seed(17)
@uses_folder(max_examples=120)
@given(st.lists(st.lists(rows, max_size=3), min_size=1, max_size=12), st.data())
def test_any_container_of_a_table_gives_the_events_of_the_plain_table(parts, data):
    clear()
    expected = [
        watch(user, item, ts, fraction=0.25) for part in parts for user, item, ts, _ in part
    ]
    form = data.draw(st.sampled_from(FORMATS))
    has_one_header = form is as_csv and data.draw(st.booleans())
    files = {"out/_SUCCESS": b"", "out/.part-0.crc": b"crc\0"}
    for number, part in enumerate(parts[:3] if form is as_workbook else parts):
        if form is as_workbook and number == 2:
            part = [row for rest in parts[2:] for row in rest]
        order = range(4) if has_one_header else data.draw(st.permutations(range(4)))
        names = [] if has_one_header and number else [NAMES[place] for place in order]
        content = form(names, [[row[place] for place in order] for row in part])
        for compress in data.draw(codecs):
            content = compress(content)
        files = {f"out/part-{number}": content, **files}
    pack = data.draw(st.sampled_from([None, *ARCHIVES]))
    if pack:
        files = pack(files)
        for compress in data.draw(codecs):
            files = compress(files)
    events, report = read_piped(files) if pack and data.draw(st.booleans()) else read(files)
    assert (events, report.bad, left_out(report)) == (parsed(*expected), 0, "")


@seed(17)
@uses_folder(max_examples=150)
@given(st.sampled_from(list(CONTAINERS)), st.data())
def test_a_container_that_is_cut_short_gives_all_its_events_or_a_refusal(container, data):
    content = CONTAINERS[container](LOG)
    first_cut = 263 if container == "tar" else 10  # Less than its magic number is some other file.
    try:
        events, _ = read(content[: data.draw(st.integers(first_cut, len(content) - 1))])
    except FileError as error:
        refusal = str(error)
    else:
        assert len(events) == 300  # A tar archive ends in padding.
        return
    assert "cut short" in refusal


DAMAGEABLE = {
    **{name: pack(LOG) for name, pack in CONTAINERS.items()},
    **{form.__name__: form(NAMES, [["u", "a", MARCH_4, 0.5]] * 3) for form in FORMATS},
}


@seed(17)
@uses_folder(max_examples=300)
@given(st.sampled_from(list(DAMAGEABLE)), st.integers(0, 10**6), st.integers(1, 255))
def test_a_changed_byte_gives_events_or_a_refusal_and_never_breaks_a_checksum(name, at, change):
    content = bytearray(DAMAGEABLE[name])
    content[at % len(content)] ^= change
    try:
        events, _ = read(bytes(content))
    except FileError:
        return
    if name in ("gzip", "bzip2", "xz", "zip", "zip of LZMA", "tar.gz"):
        assert len(events) == 300


def test_a_replay_of_parts_has_the_digest_of_the_plain_file():
    lines = LOG.splitlines(keepends=True)
    parts = {f"x{n}": b"".join(lines[30 * n : 30 * n + 30]) for n in range(11)}
    with Ordered(read(LOG)[0]) as plain, Ordered(read(zipped(parts))[0]) as packed:
        assert (packed.count, packed.digest()) == (300, plain.digest())


# Compression


@pytest.mark.parametrize("codec", CODECS)
def test_streams_that_follow_each_other_are_one_file_and_each_is_checked(codec):
    streams = [CODECS[codec](piece) for piece in (LOG[:3], b"", LOG[3:500], LOG[500:])]
    assert len(read(b"".join(streams) + bytes(8))[0]) == 300
    with pytest.raises(FileError, match=f"its {codec} data is damaged"):
        read(b"".join(streams[:3]) + b"?" + streams[3][1:])


def test_zstd_may_have_skippable_frames_and_a_long_window():
    compressor = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 10})
    frame = bytearray(compressor.compress(LOG) + compressor.flush())
    skippable = struct.pack("<II", 0x184D2A50, 4) + b"size"
    frame[5] = (31 - 10) << 3  # the window's descriptor
    assert len(read(skippable + frame + skippable)[0]) == 300
    frame[5] = (32 - 10) << 3
    with pytest.raises(FileError, match="window is over 2 GiB"):
        read(bytes(frame))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"7z\xbc\xaf\x27\x1c\0\4", "7z"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or encrypted"),
        (zipped({"mimetype": "", "content.xml": ""}), "OpenDocument"),
        (zipped({"xl/workbook.xml": "<"}), "workbook is damaged"),
        (zipped({}), "no data files"),
        (zipped({"README.md": "Hello"}), "no data files, only README.md"),
        (as_avro(NAMES, [["u", "a", 1, 1.0]])[:-20], "Avro container is cut short"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_named(content, cause):
    with pytest.raises(FileError, match=f"cannot read export: .*{cause}"):
        read(content)


def with_index_field(archive, offset, layout, value):
    content = bytearray(archive)
    struct.pack_into(layout, content, archive.rindex(b"PK\x01\x02") + offset, value)
    return bytes(content)


@pytest.mark.parametrize(
    ("field", "cause"),
    [((8, "<H", 1), "it is encrypted"), ((10, "<H", 9), "it is zipped with Deflate64")],
)
def test_a_member_that_cannot_be_unpacked_is_named(field, cause):
    with pytest.raises(FileError, match=f"log.csv: {cause}"):
        read(with_index_field(zipped({"log.csv": LOG}), *field))


def test_a_damaged_header_in_a_tar_archive_is_not_taken_for_its_end():
    archive = tarred({"a.csv": LOG, "b.csv": LOG})
    with pytest.raises(FileError, match="tar archive is cut short or damaged"):
        read(archive.replace(b"b.csv", b"c.csv"))


# Limits

BOMB = b"user,item\n" + b"u,a\n" * 500_000


@pytest.mark.parametrize("container", [each for each in CONTAINERS if each != "tar"])
@pytest.mark.parametrize("is_piped", [False, True])
def test_what_expands_past_the_limit_is_refused(low_floor, container, is_piped):
    with pytest.raises(FileError, match=r"expands past the limit of .* times its size and 1 MB"):
        (read_piped if is_piped else read)(CONTAINERS[container](BOMB))


@pytest.mark.parametrize("pack", [dict, zipped, lambda files: zipped({"in.zip": zipped(files)})])
def test_the_limit_is_for_all_parts_together_and_comes_before_any_event(low_floor, pack):
    files = {f"{n}.csv.zst": zstd.compress(BOMB[:400_002]) for n in range(5)}
    write(files) if pack is dict else write({"export": pack(files)}, ".")
    with pytest.raises(FileError, match="expands past the limit"):
        next(iter(EventFile("export")))


def test_a_bomb_of_events_in_a_pipe_is_refused_long_before_they_are_all_read(
    low_floor, monkeypatch
):
    line = json.dumps(watch("u", "a")).encode() + b"\n"
    bomb = io.BytesIO(zstd.compress(line * 100_000))
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=bomb))
    file = EventFile("-")
    with pytest.raises(FileError, match="expands past the limit"):
        list(file)
    assert file.report.events * len(line) < 200_000
    assert len(read_piped(zstd.compress(line * 5000))[0]) == 5000


@pytest.mark.parametrize("container", ["gzip", "zstd", "zip"])
def test_a_large_and_very_repetitive_log_is_within_the_limit(low_floor, container):
    log = "user,item,ts,pad\n" + "".join(f"u,a,{MARCH_4 + n},{'0' * 2000}\n" for n in range(2000))
    packed = CONTAINERS[container](log.encode())
    assert len(log) > max(4_000_000, 250 * len(packed))
    assert len(read(packed)[0]) == 2000


def test_lines_that_differ_have_a_limit_too(low_floor):
    log = "user,item,pad\n" + "".join(f"u,{n},{'0' * 15_000}\n" for n in range(500))
    with pytest.raises(FileError, match="expands past the limit of 2,000 times"):
        read(zstd.compress(log.encode()))


@pytest.mark.parametrize("method", ZIP_METHODS[1:])
def test_a_zip_that_understates_a_size_is_refused_in_bounded_memory(method):
    write({"export": with_index_field(zipped({"a": bytes(12_000_000)}, method), 24, "<I", 9)}, ".")
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match="a: it is damaged: it expands past the 9 bytes"):
            read_path("export")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10_000_000  # LZMA's dictionary takes 8 MB.


def test_a_zip_is_refused_by_the_sizes_that_it_states():
    with pytest.raises(FileError, match=r"expands past the limit of .* times its size and 256 MB"):
        read(with_index_field(zipped({"a": LOG}), 24, "<I", 4_000_000_000))


def test_overlapping_members_deep_nesting_and_too_many_members_are_refused(monkeypatch):
    archive = zipped({"a": LOG}, zipfile.ZIP_STORED)
    start = archive.index(b"PK\x01\x02")
    index = archive[start:-22] * 3
    end = struct.pack("<4s4H2IH", b"PK\x05\x06", 0, 0, 3, 3, len(index), start, 0)
    with pytest.raises(FileError, match="overlap"):
        read(archive[:start] + index + end)
    for _ in range(6):
        archive = zipped({"in.zip": archive})
    with pytest.raises(FileError, match="nested past the limit of 6"):
        read(archive)
    monkeypatch.setattr(archives, "MAX_MEMBERS", 10)
    with pytest.raises(FileError, match="members"):
        read(zipped({f"{n}.zip": zipped(dict.fromkeys("abcd", "")) for n in range(4)}))


def test_an_export_may_have_more_parts_than_there_may_be_open_files():
    write({f"{n}.zip": zipped({"a.csv": f"{HEADER}u,{n},1"}) for n in range(150)})
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    highest = max(int(path.name) for path in Path("/dev/fd").iterdir())
    resource.setrlimit(resource.RLIMIT_NOFILE, (highest + 20, limits[1]))
    try:
        events, _ = read_path("export")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert items(events) == [str(n) for n in range(150)]


# Folders


def test_a_folder_gives_its_parts_in_natural_order_without_the_files_of_tools():
    junk = ["_SUCCESS", ".part-2.csv.crc", "_committed_1", "_started_1", ".DS_Store", "__MACOSX/a"]
    parts = {f"{name}.csv": f"{HEADER}u,{name},1" for name in ("part-10", "part-2", "z/part-1")}
    empty = {"part-3.csv": "", "part-4.csv": HEADER, "part-5.csv.gz": gzip.compress(b"")}
    events, report = read(dict.fromkeys(junk, HEADER + "u,junk,1") | parts | empty)
    assert items(events) == ["part-2", "part-10", "z/part-1"]
    assert report.parts == ["part-2.csv", "part-10.csv", "z/part-1.csv"]
    assert not left_out(report)


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("_temporary/0/part-1.csv", "_temporary: it is the output of a job that has not finished"),
        ("_delta_log/0.json", "_delta_log: the table's log is not followed"),
        ("_2024.csv", "_2024.csv: a name that starts with"),
        ("README.txt", "README.txt: it is no data file"),
    ],
)
def test_what_may_hold_rows_is_left_out_with_a_warning(name, warning):
    events, report = read({"part-0.csv": HEADER + "u,a,1", name: HEADER + "u,b,1"})
    assert items(events) == ["a"]
    assert warning in left_out(report)


def test_a_link_to_a_folder_does_not_repeat_its_parts():
    write({"day-1/part-0.csv": HEADER + "u,a,1"})
    Path("export/latest").symlink_to("day-1")
    Path("export/day-1/up").symlink_to("..")
    assert items(read_path("export")[0]) == ["a"]


def test_parts_without_a_header_take_that_of_the_first_even_if_a_cell_looks_like_one():
    events, _ = read({"xaa": HEADER + "u,a,1", "xab": "u,b,2\nuser,video,3\n", "xac": "u,c,4"})
    assert items(events) == ["a", "b", "video", "c"]


def test_the_header_may_be_a_file_of_its_own():
    assert items(read({"header.csv": HEADER, "part-0": "u,a,1", "part-1": "u,b,1"})[0]) == [*"ab"]


@pytest.mark.parametrize("form", [as_csv, as_json, as_workbook])
def test_the_order_of_day_and_month_is_decided_once_for_all_parts(form):
    files = {"1": form(NAMES[:3], [["u", "a", "04/03/2024"]])}
    files["2"] = form(NAMES[2::-1], [["13/03/2024", "b", "u"]])
    assert [each.ts for each in read(files)[0]] == [MARCH_4, MARCH_4 + 9 * 86_400]


def test_json_parts_that_leave_out_null_fields_are_one_table():
    first = as_json(NAMES[:3], [["u", "a", "04/03/2024"]])
    events, _ = read({"1": first, "2": as_json(NAMES, [["u", "b", "13/03/2024", 0.5]])})
    later = watch("u", "b", MARCH_4 + 9 * 86_400, fraction=0.5)
    assert events == parsed(watch("u", "a", MARCH_4), later)


def test_json_parts_are_events_or_a_table_as_the_whole_would_be():
    own = json.dumps({"type": "watch", "user": "u", "item": "a", "ts": "04/03/2024", "app": 1})
    other = own.replace("watch", "view").replace("04/", "13/")
    events, report = read({"1.json": own, "2.json": other})
    assert ([each.ts for each in events], report.bad) == ([MARCH_4, MARCH_4 + 9 * 86_400], 0)


def test_a_file_beside_its_compressed_copy_is_warned_of():
    _, report = read({"log.csv": LOG, "log.csv.gz": gzip.compress(LOG)})
    assert any("log.csv.gz" in text and "count twice" in text for text in report.warnings)


def test_each_part_has_its_own_encoding_and_delimiter():
    text = HEADER + "u,café,1\n"
    files = {"1": text.encode("utf-16"), "2": text.replace(",", ";").encode("cp1252"), "3": text}
    assert items(read(files)[0]) == ["café"] * 3


def test_a_bad_row_names_its_part():
    files = {"a-1.csv": HEADER + "u,a,1\n,b,1", "a-2.csv": HEADER + "u,c,soon", "a-3.csv": HEADER}
    files["b.jsonl"] = json.dumps(watch("u", "d")) + "\n\noops"
    places = [(row.line, row.reason.split(":")[0]) for row in read(files)[1].bad_rows]
    assert places == [(3, "in a-1.csv"), (2, "in a-2.csv"), (3, "in b.jsonl")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(LOG)[:-9], "cut short"),
        (as_parquet(NAMES, [])[:-9], "no whole Parquet file"),
        ("<html>Access denied</html>", "no known column"),
    ],
    ids=range(3),
)
def test_one_unreadable_part_of_a_table_refuses_the_export(content, cause):
    with pytest.raises(FileError, match=f"cannot read export: part-1: .*{cause}"):
        read({"part-0": LOG, "part-1": content})


def test_folder_names_are_columns():
    folder = "event_type={}/date=2024-03-04/user={}/part-0.csv"
    files = {folder.format("dislike", "a%2Fb"): "item\nx", folder.format("watch", "c"): "item\ny"}
    files[folder.format("watch", "__HIVE_DEFAULT_PARTITION__")] = "item\nz"
    events, report = read(files)
    dislike = event("dislike", user="a/b", item="x", ts=MARCH_4)
    assert (events, report.bad) == (parsed(dislike, watch("c", "y", MARCH_4)), 1)
    assert read_path(f"export/{next(iter(files))}")[0] == parsed(dislike)


@pytest.mark.parametrize(
    "table",
    [f"user,item,{name}\nu,a,{MARCH_4 + 60}" for name in ("time", "date", "ts")]
    + ["user,item,time\nu,a,00:01:00", "user,item,Start Time\nu,a,2024-03-04 00:01"],
)
def test_a_folders_date_does_not_replace_a_rows_own_time(table):
    files = {"date=2024-03-04/0.csv": table}
    if ",00:01" not in table:
        files["year=2024/month=3/day=4/0.csv"] = table
    assert read(files)[0] == parsed(watch("u", "a", MARCH_4 + 60)) * len(files)


MOVIES = {
    "ml/README.txt": "Summary\n=======\nuserId,movieId,rating,timestamp",
    "ml/links.csv": "movieId,imdbId,tmdbId\n1,0114709,862",
    "ml/movies.csv": "movieId,title,genres\n1,Dawn,Drama",
    "ml/ratings.csv": "userId,movieId,rating,timestamp\n7,1,4.0,5",
    "ml/tags.csv": "userId,movieId,tag,timestamp\n7,1,slow,6",
}


def test_an_archive_of_different_tables_gives_each_and_says_what_it_left_out():
    events, report = read(zipped(MOVIES))
    assert events == parsed(
        event("item", item="1", title="Dawn", tags=["Drama"]),
        watch("7", "1", 5),
        event("tag", user="7", item="1", tag="slow", ts=6),
    )
    assert report.parts == list(MOVIES)[2:]
    assert "ml/README.txt" in left_out(report)
    assert "ml/links.csv" in left_out(report)
    assert any("ml/movies.csv as catalogue" in guess for guess in report.guesses)
    assert any("different tables" in warning for warning in report.warnings)


def test_an_ambiguous_table_among_others_is_refused_and_not_left_out():
    with pytest.raises(FileError, match=r"views\.csv: .*--date-order"):
        read(MOVIES | {"ml/views.csv": HEADER + "u,1,03/04/2024"})


def test_a_folder_with_nothing_understood_gives_the_cause():
    with pytest.raises(FileError, match=r"a-1\.csv: no known column.*--header"):
        read({"a-1.csv": "1,2,3", "a-2.csv": "4,5,6"})


def test_one_header_is_not_put_on_different_tables_and_a_member_can_be_named():
    files = {"ml/movies.dat": "1::Dawn::Drama", "ml/ratings.dat": "7::1::4::5"}
    header = ["user", "item", "rating", "ts"]
    with pytest.raises(FileError, match="--header cannot name the columns of all its files"):
        read(zipped(files), header=header)
    for name in ("export/ratings.dat", "export/ml/r*.dat"):
        assert read_path(name, header=header)[0] == parsed(watch("7", "1", 5))
    with pytest.raises(FileError, match=r"no such member, but ml/movies\.dat"):
        read_path("export/users.dat")


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("export/[1]/*.csv", ["2", "10"]),
        ("export/**/p-?.csv", ["2", "3"]),
        ("export/**", ["2", "10", "3", "4", "5"]),
        ("export/q[5].csv", ["5"]),
    ],
)
def test_a_pattern_gives_what_it_matches_and_a_path_that_exists_is_no_pattern(pattern, expected):
    names = {"[1]/p-10": 10, "[1]/p-2": 2, "b/c/p-3": 3, "q5": 4, "q[5]": 5, "_temporary/p-6": 6}
    write({f"{name}.csv": f"{HEADER}u,{item},1" for name, item in names.items()})
    assert items(read_path(pattern)[0]) == expected


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("*.tsv", "no file matches"),
        ("gone.csv", "No such file"),
        ("export/a.csv/b", "Not a directory"),
        ("export/done", "no data files"),
        ("", "name is empty"),
    ],
)
def test_a_path_with_nothing_to_read_is_refused(path, cause):
    write({"a.csv": LOG, "done/_SUCCESS": ""})
    with pytest.raises(FileError, match=cause):
        read_path(path)


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "zstandard"])
def test_an_avro_file_is_a_table_with_its_logical_types(codec):
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 38, "scale": 9}
    micros = {"type": "long", "logicalType": "timestamp-micros"}
    kinds = {"user": ["null", "string"], "item": decimal, "ts": micros, "fraction": "float"}
    fields = [{"name": name, "type": kind} for name, kind in kinds.items()]
    row = {"user": "u", "item": Decimal(70), "ts": MARCH_4 * 10**6, "fraction": 0.8}
    content = io.BytesIO()
    fastavro.writer(content, {"type": "record", "name": "Root", "fields": fields}, [row], codec)
    assert read(content.getvalue())[0] == parsed(watch("u", "70", MARCH_4, fraction=0.8))


def test_a_warehouses_decimals_are_ids_without_their_zeros():
    content = as_parquet(NAMES[:2], [[Decimal("70.000000000"), Decimal("0E-9")]])
    assert read(content)[0] == parsed(watch("70", "0"))


# Workbooks


@pytest.mark.parametrize(
    ("names", "cells", "fields"),
    [
        (["ts"], [datetime(2024, 3, 4, 0, 1, 30)], {"ts": MARCH_4 + 90}),
        (["ts"], [(45355.5, "mm/dd/yy")], {"ts": MARCH_4 + 43_200}),
        (["ts"], [MARCH_4 * 1000], {"ts": MARCH_4}),
        (["date", "time"], [date(2024, 3, 4), time(0, 1)], {"ts": MARCH_4 + 60}),
        (["percent"], [(0.07, "0%")], {"fraction": 0.07}),
        (["percent"], [(7, '0"%"')], {"fraction": 0.07}),
        (["fraction"], [(0.125, "0.0%")], {"fraction": 0.125}),
        (["fraction"], [(0.125, "0.0")], {"fraction": 0.125}),
        (["played", "duration"], [time(13), timedelta(hours=26)], {"fraction": 0.5}),
        (["played", "duration"], [(30 / 86_400, "mm:ss"), 120], {"fraction": 0.25}),
        (["fraction", "ts"], [None, None], {}),
        ([], [None, "a note beside the table"], {}),
    ],
)
def test_a_sheets_cells_mean_what_they_show(names, cells, fields):
    sheet = [["Views by user"], [], [None, "user", "item", *names], [], [None, "u", "a", *cells]]
    events, report = read(workbook({"Log": sheet}))
    assert (events, report.bad) == (parsed(watch("u", "a") | fields), 0)


def test_a_sheets_numbers_are_ids_as_they_are_shown():
    cells = [1.0, (2, "0.00"), (7, "000"), "007", 1e23, 9780306406157, 1.5, " a\nb "]
    events, _ = read(as_workbook(["user", "item"], [["u", cell] for cell in cells]))
    assert items(events) == ["1", "2", "007", "007", "1" + 23 * "0", "9780306406157", "1.5", "a\nb"]


def test_a_sheet_may_count_from_1904_and_have_booleans():
    sheet = [["id", "title", "free", "published"], [1, "Dawn", True, datetime(2024, 3, 4)]]
    (entry,), _ = read(workbook({"Films": sheet}, epoch=CALENDAR_MAC_1904))
    assert entry.set_attributes == {"free": True}
    assert entry.published == datetime(2024, 3, 4, tzinfo=UTC).timestamp()


def test_a_formula_gives_its_stored_result_and_one_with_none_is_warned_of():
    book = as_workbook(["user", "item", "fraction"], [["u", "a", "=1/4"]])
    assert any("no stored result" in warning for warning in read(book)[1].warnings)
    events, report = read(with_sheet_xml(book, b"</f>", b"</f><v>0.25</v>"))
    assert events == parsed(watch("u", "a", fraction=0.25))
    assert not any("no stored result" in warning for warning in report.warnings)


def test_all_visible_sheets_are_read_unless_one_is_named():
    logs = {f"Sheet{n}": [["user", "item"], ["u", n], [None, n]] for n in (2, 3, 4)}
    book = workbook({"Sheet1": [["Made on Monday"]], **logs, "Empty": []}, hidden=["Sheet4"])
    events, report = read(book)
    assert items(events) == ["2", "3"]
    assert "'Sheet1'" in left_out(report)
    assert "'Sheet4': it is hidden" in left_out(report)
    assert report.bad_rows[1].line == 3
    assert report.bad_rows[1].reason.startswith("in sheet 'Sheet3'")
    assert items(read(book, sheet="sheet4")[0]) == ["4"]
    with pytest.raises(FileError, match=r"--sheet 'May': its sheets are \['Sheet1', "):
        read(book, sheet="May")


def test_a_sheet_of_lines_that_were_never_split_is_read_as_those_lines():
    events, _ = read(workbook({"Log": [["user;item;fraction"], ["u;a;0,5"]]}))
    assert events == parsed(watch("u", "a", fraction=0.5))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'ref="A1:B3"', b'ref="A1"'),
        (b'ref="A1:B3"', b'ref="A1:XFD1048576"'),
        (b"</sheetData>", b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'),
    ],
    ids=["small", "huge", "far cell"],
)
def test_the_range_that_a_sheet_claims_makes_no_difference(old, new):
    book = as_workbook(["user", "item"], [["u", "a"], ["u", "b"]])
    events, report = read(with_sheet_xml(book, old, new))
    assert (items(events), report.bad) == (["a", "b"], 0)


def test_a_sheet_past_the_limits_is_refused(monkeypatch):
    book = as_workbook(["user", "item"], [["u", "a"]])
    end = b"</sheetData>"
    monkeypatch.setattr(workbooks, "MAX_ROWS", 1000)
    with pytest.raises(FileError, match="a row past the last"):
        read(with_sheet_xml(book, end, b'<row r="99999999999"/>' + end))
    wide = with_sheet_xml(book, end, b"<row>" + b"<c/>" * 1_000_000 + b"</row>" + end)
    monkeypatch.setattr(workbooks, "MAX_HELD_XML_BYTES", 1_000_000)
    with pytest.raises(FileError, match="over 1 MB to hold in memory"):
        read(wide)
    monkeypatch.setattr(workbooks, "ALWAYS_UNPACKED_XML_BYTES", 1_000_000)
    with pytest.raises(FileError, match=r"expands past the limit.*save it as CSV"):
        read(wide)


# Pipes and rules


@pytest.mark.parametrize("is_mapped", [False, True])
@pytest.mark.parametrize("codec", [None, "gzip", "zstd"])
def test_json_lines_in_a_pipe_are_read_as_they_come(codec, is_mapped):
    message = {"who": "u", "what": "a"} if is_mapped else watch("u", "a")
    line = CODECS.get(codec, bytes)(json.dumps(message).encode() + b"\n")
    os.mkfifo("pipe")
    was_read = threading.Event()
    waits = []

    def write_one_line():
        with Path("pipe").open("wb", buffering=0) as pipe:
            pipe.write(line)
            waits.append(was_read.wait(20))

    writer = threading.Thread(target=write_one_line, daemon=True)
    writer.start()
    events = iter(EventFile("pipe", FileOptions(input=rules() if is_mapped else None)))
    assert next(events) == parse_event(watch("u", "a"))
    was_read.set()
    writer.join(20)
    assert (list(events), waits) == ([], [True])


def test_rules_map_each_part_whatever_its_format():
    names = ["who", "what"]
    files = {f"{n}": gzip.compress(form(names, [["u", f"i{n}"]])) for n, form in enumerate(FORMATS)}
    events, report = read(zipped(files), input=rules(), columns={"user": "who"})
    assert (items(events), report.parts) == ([f"i{n}" for n in range(5)], list(files))
