"""The `ripplerec` command."""

import gc
import os

__all__ = ["main"]


def main() -> None:
    # Importing takes a third less time without the collector and the threads, which we do not use.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()
    from .commands import run

    run()
