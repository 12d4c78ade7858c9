import io
import os
import resource
import signal
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from ripplerec.store import StateError
from ripplerec.store.checkpoint.background import ForkedWriter
from ripplerec.store.checkpoint.folder import StateFolder
from ripplerec.store.checkpoint.format import DamagedError, read_values, write_values
from ripplerec.store.kernels.memory import LARGE_BYTES, zeros
from tests.support.waiting import eventually


@pytest.fixture
def folder():
    with closing(StateFolder("state")) as folder:
        yield folder


def checkpoints():
    return sorted(Path("state").glob("checkpoint.*"))


def save(folder, *numbers, irreplaceable=False):
    for number in numbers:
        folder.save({"number": number}, irreplaceable=irreplaceable)


def test_values_come_back_and_any_damage_is_noticed():
    array, file = np.array([[(1, 2.5)], [(0, 0)]], [("a", "i4"), ("b", "f8")]), io.BytesIO()
    write_values(file, {"array": array, "plain": {1: ["é"]}})
    whole = file.getvalue()
    values = read_values(io.BytesIO(whole))
    assert (values["array"].tolist(), values["plain"]) == (array.tolist(), {1: ["é"]})
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x40]) + whole[at + 1 :]):
            with pytest.raises(DamagedError):
                read_values(io.BytesIO(damaged))


def test_a_damaged_checkpoint_falls_back_on_the_previous_one_and_then_on_the_log(folder, caplog):
    save(folder, 1, 2, 3)
    previous, newest = checkpoints()
    newest.write_bytes(newest.read_bytes()[:-1])
    assert folder.load() == {"number": 2}
    assert f"{newest} is damaged" in caplog.text
    save(folder, 4)
    assert checkpoints()[0] == previous
    for path in checkpoints():
        path.write_bytes(b"")
    assert folder.load() is None


def test_state_that_the_log_does_not_hold_is_never_silently_given_up(folder):
    save(folder, 1, irreplaceable=True)
    checkpoints()[0].write_bytes(b"")
    with pytest.raises(StateError, match="--rebuild"):
        folder.load()


def test_a_newer_format_is_refused_with_the_way_out(folder):
    with Path("state/checkpoint.000000001").open("wb") as file:
        write_values(file, {}, version=99)
    with pytest.raises(StateError, match=r"format 99.*upgrade"):
        folder.load()


def test_one_process_locks_a_folder_until_it_closes_it(folder):
    with pytest.raises(StateError, match="locked"):
        StateFolder("state")
    folder.close()
    StateFolder("state").close()


def test_the_last_good_checkpoints_survive_a_write_that_finds_no_room(folder):
    save(folder, 1, 2)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(StateError, match="cannot write a checkpoint"):
            folder.save({"large": np.ones(10_000)}, irreplaceable=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert (folder.load(), len(checkpoints())) == ({"number": 2}, 2)


def test_a_checkpoint_in_the_background_holds_the_state_as_it_was_at_its_start(folder):
    state = zeros((LARGE_BYTES,), np.dtype("u1"))
    state[:] = 1
    folder.begin_saving(lambda: {"state": state, "writer": os.getpid()}, irreplaceable=False)
    state[::2] = 2
    while not folder.end_saving():
        time.sleep(0.01)
    assert (folder.load()["state"] == 1).all()
    assert folder.load()["writer"] != os.getpid()
    assert state[:2].tolist() == [2, 1]


def test_a_failure_in_the_background_is_reported_and_the_last_checkpoint_stays(folder):
    def finish():
        while not folder.end_saving():
            time.sleep(0.01)

    save(folder, 1)
    folder.begin_saving(lambda: {"cannot be encoded": object()}, irreplaceable=False)
    with pytest.raises(StateError, match="cannot write a checkpoint"):
        finish()
    assert (folder.load(), len(checkpoints())) == ({"number": 1}, 1)


def test_arrays_that_share_memory_are_each_written_whole_by_a_forked_copy():
    whole = zeros((3 * LARGE_BYTES,), np.dtype("u1"))
    whole[:] = 1
    values = {"whole": whole, "half": whole[: len(whole) // 2], "even": whole[::2]}
    with Path("checkpoint").open("wb") as file:
        writer = ForkedWriter(file, lambda: values)
    eventually(writer.has_ended)
    writer.check()
    with Path("checkpoint").open("rb") as file:
        assert [array.all() for array in read_values(file).values()] == [True] * 3
