"""Compiled kernels on disk, each under a digest of all that went into it.

numba's own cache checks only the file that a kernel stands in. It thus keeps code whose helpers or
constants have changed elsewhere, and drops code for any edit nearby. This one follows what a kernel
reads. Only it and `machine_code` know how numba stores compiled code, which is private API.
"""

import contextlib
import dis
import functools
import hashlib
import inspect
import os
import sys
import tempfile
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.dispatcher import Dispatcher

from .machine_code import loaded, reduced

__all__: list[str] = []

_config: Any = numba.config
_LIBRARIES = {*sys.stdlib_module_names, "numba", "numpy"}
"""The code of these packages is not read, because their versions stand for it."""
_may_compile = ContextVar("may_compile", default=True)


class NotCachedError(LookupError):
    """A kernel that was called under `without_compiling` is not in the cache."""


class KernelCache(NullCache):  # type: ignore[misc]
    """The cache of one kernel, which its numba dispatcher reads before it compiles and then writes.

    Args:
        function: The kernel's Python function.
        folder: Where compiled code is stored, as `cache_folder` gives it.
    """

    def __init__(self, function: FunctionType, folder: Path) -> None:
        self._function = function
        self._folder = folder

    @property
    def cache_path(self) -> str:
        """The folder in which the compiled code is stored."""
        return str(self._folder)

    @property
    def is_filled(self) -> bool:
        """Whether the kernel's present code is stored, for any types of arguments."""
        return any(self._folder.glob(f"{self._prefix}-*.nbc"))

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the stored code for a signature, or None if it must be compiled."""
        file = self._file(signature, context.codegen())
        result = loaded(context, functools.partial(file.load, "code"))
        if result is None and not _may_compile.get():
            raise NotCachedError(self._function.__name__)
        return result

    def save_overload(self, signature: Any, result: Any) -> None:
        """Store the code that has been compiled for a signature."""
        if result.library.has_dynamic_globals:  # addresses, which only this process can use
            return
        with contextlib.suppress(OSError):  # a full disk only costs the next start some time
            self._file(signature, result.codegen).save("code", reduced(result))

    @functools.cached_property
    def _prefix(self) -> str:
        """The start of the names of this kernel's files, with a digest of its code and compiler.

        It is found on first use, since a kernel's helpers may be defined after it.
        """
        compiler = (
            sys.implementation.cache_tag,
            numba.__version__,
            np.__version__,
            _config.BOUNDSCHECK,
            Path(__file__).with_name("jit.py").read_bytes(),
        )
        return f"{self._function.__name__}-{_digest((compiler, _reachable(self._function)))}"

    def _file(self, signature: Any, codegen: Any) -> Any:
        """Return the file for the kernel's code with a signature, on this kind of processor."""
        target = (list(map(_type_layout, signature)), codegen.magic_tuple())
        return IndexDataCacheFile(self.cache_path, f"{self._prefix}-{_digest(target)}", "")


@contextlib.contextmanager
def without_compiling() -> Iterator[None]:
    """Have a kernel that this thread calls raise `NotCachedError`, where it would be compiled.

    Unlike `is_filled`, that is exact about the types of the arguments and the kind of processor.
    It needs a `cache_folder`.
    """
    before = _may_compile.set(False)
    try:
        yield
    finally:
        _may_compile.reset(before)


@functools.cache
def cache_folder() -> Path | None:
    """Return the folder for compiled kernels, or None if none can be written.

    It lies in numba's cache folder if one is set, else in the package, else in the user's cache.
    """
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    parents = [
        _config.CACHE_DIR,
        Path(__file__).parents[1] / "__pycache__",
        user_cache / "ripplerec",
    ]
    for parent in filter(None, parents):
        folder = Path(parent, "kernels")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _digest(description: object) -> str:
    return hashlib.blake2b(repr(description).encode(), digest_size=10).hexdigest()


def _type_layout(numba_type: Any) -> object:
    """Describe an argument's type. numba's name for a named tuple leaves out its fields' names."""
    if isinstance(numba_type, numba.types.BaseTuple):
        fields = getattr(numba_type, "fields", None)
        return str(numba_type), fields, list(map(_type_layout, numba_type))
    return str(numba_type)


def _reachable(kernel: FunctionType) -> list[str]:
    """Return the digest of a kernel, and those of all the compiled functions that it leads to."""
    functions = [kernel]
    digests = []
    for function in functions:
        digest, called = _examined(function)
        digests.append(digest)
        functions.extend(other for other in called if other not in functions)
    return digests


@functools.cache
def _examined(function: FunctionType) -> tuple[str, list[FunctionType]]:
    """Return a digest of a function's code and of the values that it reads, and its helpers."""
    values = [*(function.__defaults__ or ()), *_values_read(function, function.__code__)]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    called = [value.py_func for value in values if isinstance(value, Dispatcher)]
    description = (function.__module__, _described(function.__code__), _described(tuple(values)))
    return _digest(description), called


def _values_read(function: FunctionType, code: CodeType) -> Iterator[object]:
    """Yield the globals that some code reads, and the attributes that it reads of modules."""
    value: object = None
    for operation, operand in _instructions(code):
        if operation == "LOAD_GLOBAL":
            value = function.__globals__.get(operand)
            yield value
        elif operation in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, ModuleType):
            value = getattr(value, operand, None)
            yield value
        elif isinstance(operand, CodeType):
            yield from _values_read(function, operand)
        elif operation != "EXTENDED_ARG":
            value = None


@functools.lru_cache(maxsize=4)
def _instructions(code: CodeType) -> list[tuple[str, Any]]:
    """Return the name and the operand of each instruction of some code."""
    return [(step.opname, step.argval) for step in dis.get_instructions(code)]


def _described(value: Any) -> object:
    """Return a value as data that is the same in every process, without lines or docstrings."""
    if isinstance(value, CodeType):
        steps = [(operation, _described(operand)) for operation, operand in _instructions(value)]
        return value.co_name, value.co_varnames[: value.co_argcount], steps
    if isinstance(value, Dispatcher):
        function = value.py_func
        return function.__module__, function.__name__, sorted(value.targetoptions.items())
    if isinstance(value, np.ndarray):
        return repr(value.dtype), value.shape, value.tobytes()
    if isinstance(value, tuple):
        return getattr(value, "_fields", None), list(map(_described, value))
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, ModuleType):
        return value.__name__
    return _described_callable(value) if callable(value) else repr(value)


def _described_callable(value: Any) -> object:
    """Describe a class, or a function that numba implements by an overload or an intrinsic."""
    module = getattr(value, "__module__", None) or type(value).__module__
    name = (module, getattr(value, "__name__", None))
    if module.partition(".")[0] in _LIBRARIES:
        return name
    if hasattr(value, "_fields"):
        return name, value._fields, value._field_defaults
    # Nothing leads from such a function to its implementation, which stands in the same module.
    return name, inspect.getsource(sys.modules[module])
