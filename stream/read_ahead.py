"""Lets a second thread fetch the next part of an input while kernels work on the present one."""

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import TypeVar

__all__: list[str] = []

Part = TypeVar("Part")


def read_ahead(parts: Generator[Part, None, None]) -> Generator[Part, None, None]:
    """Yield some parts, none of which is None, and raise what they do. Closing it closes them."""
    with closing(parts), ThreadPoolExecutor(1) as second_thread:
        coming = second_thread.submit(next, parts, None)
        while (part := coming.result()) is not None:
            coming = second_thread.submit(next, parts, None)
            yield part
