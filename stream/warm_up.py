"""Compiles all that a worker runs, before any event waits for it."""

from ..incremental.warm_up import compile_kernels
from .command_packing import compile_packing_kernel
from .impressions.chunks import compile_decoding_kernels

__all__: list[str] = []


def compile_worker_kernels() -> None:
    """Compile the kernels of the engine and those for Kafka and Redis, or load them."""
    compile_kernels()
    compile_decoding_kernels()
    compile_packing_kernel()
