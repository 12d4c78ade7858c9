"""How our kernels are compiled. The module `cache` keeps the compiled code.

Kernels allocate nothing, so numba's reference counting is off: with it, each call between kernels
would count a reference to every array in their named tuples. In return a kernel cannot return an
array, and its owner reserves room before calling it. Kernels release the GIL.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import types

from .cache import KernelCache, cache_folder

__all__: list[str] = []

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_worker_caches: list[KernelCache] = []


def helper(function: Function) -> Function:
    """Compile a function that only kernels call.

    Its numeric arguments are widened to 64 bits, so it is compiled once and not for each mix of
    widths. What it returns is not widened.
    """
    return _compiled_helper(function)


def inlined(function: Function) -> Function:
    """Compile a helper that becomes part of each caller.

    A call copies each array of a named tuple, which is most of the cost of a short helper.
    Inlining them all would double the time to compile.
    """
    return _compiled_helper(function, forceinline=True)


def _compiled_helper(function: Function, **options: bool) -> Function:
    dispatcher = _njit(no_cpython_wrapper=True, **options, **_OPTIONS)(function)
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(_widened, args)), kws)
    return cast(Function, dispatcher)


def _widened(argument: Any) -> Any:
    """Return the 64-bit form of a numeric type. A uint64 would not fit an int64, so it stays."""
    if isinstance(argument, types.Integer) and argument != types.uint64:
        return types.int64
    return types.float64 if isinstance(argument, types.Float) else argument


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it if any folder can be written."""
    dispatcher: Any = offline_kernel(function)
    _worker_caches.append(dispatcher._cache)
    return cast(Function, dispatcher)


def offline_kernel(function: Function) -> Function:
    """Compile a kernel that no worker calls, and that `is_cached` therefore leaves out."""
    dispatcher = _njit(**_OPTIONS)(function)
    if folder := cache_folder():
        dispatcher._cache = KernelCache(dispatcher.py_func, folder)
    return cast(Function, dispatcher)


def is_cached() -> bool:
    """Return whether an earlier process has compiled a worker's kernels, as their code is now."""
    return cache_folder() is not None and all(cache.is_filled for cache in _worker_caches)
