"""Gives a server's reader its compiled kernels, without making the start or a request wait.

Until they are in the cache, the reader ranks with NumPy. They are compiled in a process of their
own, since a thread would compete with the requests for the GIL and could not be stopped.
"""

import asyncio
import fcntl
import logging
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE

from ..store import AsyncReader
from ..store.compiled.routines import cached_routines
from ..store.kernels.cache import cache_folder

__all__: list[str] = []

log = logging.getLogger(__name__)

LOCK_FILE = "readers.lock"
"""Of the processes that share a cache, only the one that has locked this file compiles."""
LOCK_POLL_SECONDS = 0.5
COMPILING = "from ripplerec.store.compiled.routines import compile_for_parent as run; run()"
_WITHOUT_KERNELS = "lists are ranked without compiled kernels, which is slower"


class KernelLoader:
    """Loads the kernels at once if they are cached, so that forked processes share them.

    Args:
        reader: The reader that is to use them.
    """

    def __init__(self, reader: AsyncReader) -> None:
        self._reader = reader
        self._folder = cache_folder()
        self._is_loaded = False
        if self._folder is None:
            log.warning("%s: set NUMBA_CACHE_DIR to a folder that can be written", _WITHOUT_KERNELS)
        else:
            self._load()

    @asynccontextmanager
    async def compiling(self) -> AsyncIterator[None]:
        """Compile and load the kernels during the block, if they were not cached."""
        if self._is_loaded or self._folder is None:
            yield
            return
        task = asyncio.create_task(self._compile_and_load(self._folder))
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    def _load(self) -> bool:
        """Give the reader the kernels if they are cached, and return whether they were."""
        if routines := cached_routines():
            self._reader._use(routines)
            self._is_loaded = True
        return self._is_loaded

    async def _compile_and_load(self, folder: Path) -> None:
        # Loading takes numba's lock, which the worker of `up` holds while it compiles.
        try:
            async with _locked(folder / LOCK_FILE):
                if await asyncio.to_thread(self._load):
                    return
                log.info("compiling the kernels that rank lists: requests are slower meanwhile")
                failure = await _run_compiler()
            if await asyncio.to_thread(self._load):
                log.info("the kernels that rank lists are compiled")
                return
        except OSError as error:
            failure = str(error)
        log.warning("%s: %s", _WITHOUT_KERNELS, failure or f"they could not be stored in {folder}")


@asynccontextmanager
async def _locked(file: Path) -> AsyncIterator[None]:
    with file.open("a") as lock:
        while True:
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            await asyncio.sleep(LOCK_POLL_SECONDS)
        yield


async def _run_compiler() -> str:
    """Fill the cache from another process. Return why that has failed, or else an empty text."""
    # It has a session of its own, so that a terminal's signals reach only the server.
    compiler = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-c", COMPILING),
        stdin=PIPE,
        stdout=DEVNULL,
        stderr=PIPE,
        start_new_session=True,
    )
    assert compiler.stderr
    try:
        said = await compiler.stderr.read()
        status = await compiler.wait()
    finally:
        with suppress(ProcessLookupError):
            compiler.kill()
        await compiler.wait()
    last_line = said.decode(errors="replace").strip().rpartition("\n")[2]
    return f"the compiler has ended with status {status}. {last_line}".strip() if status else ""
