"""Runs a job on another core. Kernels release the GIL, so a thread can do that."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

__all__: list[str] = []


class SecondThread:
    """A context manager for one job. The block waits for the job's end, and raises what it did.

    No thread is left afterwards, so the process can be forked for a checkpoint.
    """

    def __init__(self) -> None:
        self._running: tuple[ThreadPoolExecutor, Future[object]] | None = None

    @property
    def is_busy(self) -> bool:
        """Whether the job has been started, and has not ended."""
        return self._running is not None and not self._running[1].done()

    def start(self, job: Callable[..., object], *arguments: object) -> None:
        """Begin to call a function with some arguments."""
        assert self._running is None
        executor = ThreadPoolExecutor(1)
        self._running = (executor, executor.submit(job, *arguments))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._running:
            executor, job = self._running
            executor.shutdown()
            job.result()
