"""How our kernels are compiled, and where the compiled code is cached.

Kernels allocate nothing, so numba's reference counting is off: with it, each call between kernels
would count a reference to every array in their named tuples. In return a kernel cannot return an
array, and its owner reserves room before calling it. Kernels release the GIL.
"""

import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types

__all__: list[str] = []

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit
_config: Any = numba.config
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def helper(function: Function) -> Function:
    """Compile a function that only kernels call.

    Its numbers are widened to 64 bits, so it is compiled once and not for each mix of widths.
    """
    return _compiled_helper(function)


def inlined(function: Function) -> Function:
    """A helper that becomes part of each caller.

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
    if isinstance(argument, types.Integer) and argument != types.uint64:
        return types.int64
    return types.float64 if isinstance(argument, types.Float) else argument


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it if any folder can be written."""
    folder = cache_folder()
    usual, _config.CACHE_DIR = _config.CACHE_DIR, str(folder)
    try:
        return cast(Function, _njit(cache=folder is not None, **_OPTIONS)(function))
    finally:
        _config.CACHE_DIR = usual


@functools.cache
def cache_folder() -> Path | None:
    """A writable folder named after all kernel sources.

    numba checks only a kernel's own file, so it would reuse code whose helpers have changed.
    """
    here = Path(__file__).parent
    sources = sorted([*here.rglob("*.py"), *(here.parent / "incremental").rglob("*.py")])
    texts = [
        text for path in sources if re.search(rb"jit import |from numba", text := path.read_bytes())
    ]
    name = "kernels-" + hashlib.blake2b(b"".join(texts), digest_size=8).hexdigest()
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    for parent in filter(None, [_config.CACHE_DIR, here / "__pycache__", user_cache / "ripplerec"]):
        folder = Path(parent, name)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def is_cached() -> bool:
    """Whether an earlier process has compiled the kernels."""
    folder = cache_folder()
    return folder is not None and any(folder.rglob("*.nbi"))
