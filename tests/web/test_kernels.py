"""The server answers whatever its cache of kernels holds, and uses the kernels once it can."""

import asyncio
import logging
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from ripplerec.store import AsyncReader, Settings
from ripplerec.store.compiled.routines import compiled_routines
from ripplerec.store.ranking.routines import NUMPY_ROUTINES
from ripplerec.web import create_app, kernels
from tests.support.commands import running
from tests.support.events import histories
from tests.support.terminal import assert_ended, descendants
from tests.support.waiting import eventually
from tests.support.web import http

COMPILING = "compiling the kernels that rank lists: requests are slower meanwhile"
COMPILED = "the kernels that rank lists are compiled"


def has_kernels(reader):
    return reader._ranker._fetcher.routines is not NUMPY_ROUTINES


@pytest.fixture
def cache(monkeypatch, tmp_path, caplog):
    """An empty cache, which counts as filled once the file that is returned exists."""
    filled = tmp_path / "filled"
    caplog.set_level(logging.INFO, "ripplerec")
    monkeypatch.setattr(logging.getLogger("ripplerec"), "handlers", [])
    monkeypatch.setattr(kernels, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(kernels, "cached_routines", lambda: filled.exists() and compiled_routines())
    return filled


def serve_until(reached, readers):
    async def serve(loader):
        async with loader.compiling(), asyncio.timeout(60):
            while not reached():
                await asyncio.sleep(0.01)

    async def serve_all():
        await asyncio.gather(*map(serve, list(map(kernels.KernelLoader, readers))))

    asyncio.run(serve_all())


def test_cached_kernels_are_used_from_the_first_request():
    assert has_kernels(create_app(Settings()).state.reader)


def test_servers_that_share_a_cache_compile_once_and_all_change_over(cache, monkeypatch, caplog):
    monkeypatch.setattr(kernels, "COMPILING", f"open({str(cache)!r}, 'x')")
    readers = [AsyncReader(), AsyncReader(), AsyncReader()]
    serve_until(lambda: all(map(has_kernels, readers)) and COMPILED in caplog.messages, readers)
    assert caplog.messages == [COMPILING, COMPILED]


@pytest.mark.parametrize(
    ("code", "program", "cause"),
    [
        ("raise MemoryError", sys.executable, "status 1. MemoryError"),
        ("pass", sys.executable, "could not be stored in"),
        ("pass", "./missing", "No such file"),
    ],
    ids=["it fails", "the disk is full", "it cannot be started"],
)
def test_a_compiler_that_gives_nothing_is_reported(
    cache, monkeypatch, caplog, code, program, cause
):
    monkeypatch.setattr(kernels, "COMPILING", code)
    monkeypatch.setattr(sys, "executable", program)
    reader = AsyncReader()
    serve_until(lambda: len(caplog.messages) == 2, [reader])
    assert cause in caplog.messages[1]
    assert not has_kernels(reader)


def test_without_a_cache_nothing_is_compiled_and_the_log_says_what_to_set(
    cache, monkeypatch, caplog
):
    monkeypatch.setattr(kernels, "cache_folder", lambda: None)
    cache.touch()
    reader = AsyncReader()
    serve_until(lambda: True, [reader])
    (warning,) = caplog.messages
    assert "NUMBA_CACHE_DIR" in warning
    assert not has_kernels(reader)


@pytest.fixture
def cold_server(publish, reader, redis_url, namespace, tmp_path):
    """It starts `serve` with an empty cache, and gives it with a check of one Pixie list."""
    publish(histories(ann="abc", bob="ab"))
    expected = reader.recommend(None, recent=["a"])
    assert expected.source == "pixie"

    @contextmanager
    def start(*flags):
        flags += ("--port=0", f"--redis={redis_url}", f"--namespace={namespace}")
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        with running("serve", *flags, env=variables, stderr=subprocess.PIPE) as serve:
            url = re.match(r"ready: (\S+/)", serve.stdout.readline())[1]

            def check():
                with http(url) as web:
                    found = web.get("/v1/recommendations?recent=a").json()
                assert (found["items"], found["scores"]) == (expected.items, expected.scores)

            yield serve, check

    return start


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_a_first_start_answers_before_it_has_kernels_and_leaves_no_compiler(
    cold_server, tmp_path, number
):
    with cold_server() as (serve, check):
        check()
        compiler = eventually(lambda: descendants(serve))
        serve.send_signal(number)
        assert serve.communicate(timeout=60) == ("", f"{COMPILING}\n")
    assert_ended(compiler)
    assert not list(tmp_path.glob("kernels/hop-*")), "the last kernel was compiled all the same"


@pytest.mark.long
def test_a_first_start_fills_the_cache_and_the_next_compiles_nothing(cold_server):
    with cold_server("--workers=2") as (serve, check):
        assert [serve.stderr.readline().strip() for _ in range(2)] == [COMPILING, COMPILED]
        check()
        serve.terminate()
        assert serve.communicate(timeout=60) == ("", "")
    with cold_server() as (serve, check):
        check()
        serve.terminate()
        assert serve.communicate(timeout=60) == ("", "")
