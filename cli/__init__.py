"""The `ripplerec` command."""

import gc
import os

__all__ = ["main"]


def main() -> None:
    """Run the command that `sys.argv` names, and exit with its status."""
    # Importing takes a third less time without the garbage collector and OpenBLAS's unused threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()
    from .commands import run

    run()
