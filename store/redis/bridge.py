"""Runs plain code inside a coroutine, so that the blocking and the async reader share their logic.

The code runs in a greenlet. Where it would block, it hands an awaitable to the coroutine, and goes
on with the result. No thread is involved. Greenlets are used again, since Python maps and unmaps
memory for the frames of each new one.
"""

import threading
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, ParamSpec, TypeVar

from greenlet import getcurrent, greenlet

__all__: list[str] = []

MAX_IDLE = 64
"""Each thread keeps up to this many greenlets for later calls."""

_P = ParamSpec("_P")
_T = TypeVar("_T")


class _Idle(threading.local):
    """The greenlets that wait for a call. One can run only in the thread that has made it."""

    def __init__(self) -> None:
        self.greenlets: list[Any] = []


_idle = _Idle()


async def run(function: Callable[_P, _T], /, *arguments: _P.args, **keywords: _P.kwargs) -> _T:
    """Call a function that may use `wait`, with the given arguments, and return its result."""
    idle = _idle.greenlets
    if idle:
        runner = idle.pop()
        runner.parent = getcurrent()
    else:
        runner = greenlet(_run_calls)
        runner.switch()
    results: list[_T] = []
    # The greenlet hands over an awaitable at each `wait`. An error in the function ends it.
    awaitable = runner.switch(partial(function, *arguments, **keywords), results)
    while not results:
        try:
            awaited = await awaitable
        except BaseException as error:  # A cancellation too must unwind the function.
            awaitable = runner.throw(error)
        else:
            awaitable = runner.switch(awaited)
    if len(idle) < MAX_IDLE:
        idle.append(runner)
    return results[0]


def wait(awaitable: Awaitable[_T]) -> _T:
    """Return the result of an awaitable, as `await` does, in code that runs under `run`."""
    return getcurrent().parent.switch(awaitable)  # type: ignore[no-any-return]


def _run_calls() -> None:
    """Make each call that is switched to this greenlet, and append its result to the given list."""
    while True:
        call, results = getcurrent().parent.switch()
        results.append(call())
        del call, results  # An idle greenlet must keep no reader alive.
