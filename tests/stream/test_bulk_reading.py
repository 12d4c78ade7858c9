"""Reading files in blocks of columns, and in a second process, gives what the plain way does."""

import errno
import os
import random
import signal
from pathlib import Path

import pytest

from ripplerec.store import FileError
from ripplerec.store.events import parse_event
from ripplerec.stream.files import EventFile, delimited, ordering, sorting_process, text
from ripplerec.stream.files.ordering import Ordered
from ripplerec.stream.files.rows import RowReader
from ripplerec.stream.files.sorting_process import SortingProcess
from tests.support.faults import mixed_events

ODD_CELLS = [
    *("", " ", "null", "NaT", "Total", "user", "#7", " padded ", "\tx", "é", "\ufeffu", "a\u2028b"),
    *('"quoted"', '"two\nlines"', 'a"b', "1,5", "x" * 300, "20240105", "2024-01-05", "1e9", "-5"),
    *("1700000000000", "1700000000000000000", "1700000000.25", "99999999999", "\x00", "\\N", "'a'"),
]
ODD_LINES = ["", "# note", "# a{0}b{0}1700000000", "{0}{0}", "a{0}b", "(3 rows)", "--{0}--{0}--"]


def table(rng, names, delimiter):
    lines = [delimiter.join(names)]
    for _ in range(1500):
        plain = {
            "user": f"u{rng.randrange(50)}",
            "item": f"v{rng.randrange(50)}",
            "ts": str(1_700_000_000 + rng.randrange(10**6)),
            "rating": rng.choice(["1", "3.5", "5"]),
            "fraction": rng.choice(["0", "0.25", "1"]),
        }
        cells = [plain.get(name, "other") for name in names]
        draw = rng.random()
        if draw < 0.02:
            cells[rng.randrange(len(cells))] = rng.choice(ODD_CELLS)
        line = delimiter.join(cells)
        lines.append(rng.choice([*ODD_LINES, lines[0]]).format(delimiter) if draw > 0.995 else line)
    data = rng.choice(["\n", "\r\n"]).join(lines).encode()
    return data.replace(b"v49", b"v\xe9", 2) + rng.choice([b"", b"\n"])


def read(path):
    file = EventFile(path)
    return list(file), file.report


@pytest.mark.parametrize("delimiter", [",", "\t", ";", "::"])
@pytest.mark.parametrize("names", ["user item ts", "device ts item user", "item user"])
def test_blocks_give_the_events_and_the_report_that_rows_give(names, delimiter, monkeypatch):
    path = Path("log.csv")
    path.write_bytes(table(random.Random(names + delimiter), names.split(), delimiter))
    in_blocks = []
    watches = RowReader.watches

    def counted(reader, block):
        in_blocks.extend(found := watches(reader, block) or [])
        return found

    monkeypatch.setattr(RowReader, "watches", counted)
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 700)
    fast = read(path)
    assert len(in_blocks) > 500
    monkeypatch.setattr(delimited, "block_pattern", lambda *_: None)
    assert fast == read(path)


@pytest.fixture
def events(monkeypatch):
    monkeypatch.setattr(ordering, "EVENTS_PER_RUN", 700)
    monkeypatch.setattr(sorting_process, "EVENTS_PER_NOTE", 1000)
    events = list(map(parse_event, mixed_events(2500)))
    random.Random(0).shuffle(events)
    return events


@pytest.mark.parametrize("can_fork", [True, False])
def test_a_second_process_gives_the_order_and_the_digest_of_the_first(
    events, can_fork, monkeypatch
):
    def refuse():
        raise OSError(errno.ENOMEM, "no memory")

    if not can_fork:
        monkeypatch.setattr(os, "fork", refuse)
    readers = []
    with SortingProcess(events, os.getpid) as sorting, Ordered(events) as ordered:
        assert sorting.wait(readers.append) == ordered.summary()
        assert list(sorting) == list(ordered)
    assert len(readers) >= 3
    assert (os.getpid() in readers) != can_fork


def test_an_error_of_the_second_process_is_raised_in_the_first(events):
    def failing():
        yield from events
        raise FileError("line 7 is bad")

    with SortingProcess(failing(), int) as sorting, pytest.raises(FileError, match="line 7"):
        sorting.wait(int)


def test_a_second_process_that_is_killed_is_not_taken_for_the_end_of_the_events(events):
    readers = []
    with SortingProcess(events * 20, os.getpid) as sorting:
        sorting.wait(readers.append)
        os.kill(readers[0], signal.SIGKILL)
        with pytest.raises(FileError, match="ended early"):
            list(sorting)
