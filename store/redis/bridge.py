"""Runs plain code inside a coroutine, so that the blocking and the async reader share their logic.

The code runs in a greenlet. Where it would block, it hands an awaitable to the coroutine, and goes
on with the result. No thread is involved.
"""

from collections.abc import Awaitable, Callable
from typing import Any, ParamSpec, TypeVar

from greenlet import getcurrent, greenlet

__all__: list[str] = []

_P = ParamSpec("_P")
_T = TypeVar("_T")


async def run(function: Callable[_P, _T], /, *arguments: _P.args, **keywords: _P.kwargs) -> _T:
    """Call a function that may use `wait`, with the given arguments, and return its result."""
    call = greenlet(function)
    # The greenlet hands over an awaitable at each `wait`, and its result when it ends.
    handed_over: Any = call.switch(*arguments, **keywords)
    while not call.dead:
        try:
            result = await handed_over
        except BaseException as error:  # A cancellation too must unwind the function.
            handed_over = call.throw(error)
        else:
            handed_over = call.switch(result)
    return handed_over  # type: ignore[no-any-return]


def wait(awaitable: Awaitable[_T]) -> _T:
    """Return the result of an awaitable, as `await` does, in code that runs under `run`."""
    return getcurrent().parent.switch(awaitable)  # type: ignore[no-any-return]
