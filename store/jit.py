"""The released path of `store.kernels.jit`."""

from .kernels.jit import helper as helper
from .kernels.jit import inlined as inlined
from .kernels.jit import kernel as kernel

__all__: list[str] = []
