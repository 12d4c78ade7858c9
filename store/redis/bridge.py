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


async def run(function: Callable[_P, _T], /, *arguments: _P.args, **named: _P.kwargs) -> _T:
    """Call a function that may use `wait`."""
    call = greenlet(function)
    handed: Any = call.switch(*arguments, **named)
    while not call.dead:
        try:
            result = await handed
        except BaseException as error:  # a cancellation too must unwind the function
            handed = call.throw(error)
        else:
            handed = call.switch(result)
    return handed  # type: ignore[no-any-return]


def wait(awaitable: Awaitable[_T]) -> _T:
    """`await`, for code that was called through `run`."""
    return getcurrent().parent.switch(awaitable)  # type: ignore[no-any-return]
