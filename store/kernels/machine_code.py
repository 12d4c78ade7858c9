"""A compiled kernel as data, and back again without what only the compiler needs.

To load a kernel, numba would import all its implementations and with them SciPy, and would parse
and keep the kernel's bitcode. That takes twenty times the memory of the machine code.
With `cache`, this is the only module that knows how numba stores code, which is private API.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding as llvm
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

__all__: list[str] = []

RUNTIME_PREFIX = b"NRT_"
"""The names of the functions of numba's runtime start with this."""


class Stored(NamedTuple):
    """The values that numba reduces a compiled function to, in its order."""

    library: tuple[str, str, tuple[bytes, bytes]]
    """A name, a kind, and the machine code with its bitcode."""
    descriptor: Any
    environment: Any
    signature: Any
    is_object_mode: bool
    lifted: Any
    annotated_source: str
    initialisers: Any
    callee_environments: tuple[Any, ...]
    """The Python objects that the kernel's callees use. Loading one imports its callee's module."""


def reduced(result: Any) -> tuple[Any, ...]:
    """Return what must be stored of the result of a compilation."""
    stored = Stored(*result._reduce())
    needed = tuple(environment for environment in stored.callee_environments if environment.consts)
    return tuple(stored._replace(annotated_source="", callee_environments=needed))


def loaded(context: Any, read: Callable[[], tuple[Any, ...] | None]) -> Any:
    """Return the result of a compilation from what `reduced` gave, or None if nothing is stored.

    Args:
        context: numba's context of the target.
        read: A function that returns the stored values, or None. It is called again for the
            bitcode if a kernel that calls this one has to be compiled.
    """
    values = read()
    if values is None:
        return None
    stored = Stored(*values)
    name, kind, (code, _) = stored.library
    if RUNTIME_PREFIX in code:
        rtsys.initialize(context)
    # numba would have found this name in the bitcode.
    context.codegen()._engine._defined_symbols.add(stored.descriptor.llvm_cpython_wrapper_name)
    library = (name, kind, (code, llvm.parse_assembly("").as_bitcode()))
    result = CompileResult._rebuild(context, *stored._replace(library=library))
    result.library._get_module_for_linking = functools.cache(lambda: _module_of(name, read()))
    return result


def _module_of(name: str, values: tuple[Any, ...] | None) -> Any:
    """Return a stored kernel's bitcode as a module that can be linked into its callers."""
    if values is None:
        raise FileNotFoundError(f"the kernel {name} was deleted from the cache: start again")
    _, _, (_, bitcode) = Stored(*values).library
    return llvm.parse_bitcode(bitcode)
