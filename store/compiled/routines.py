"""Loads the kernels by running each once, so that no request waits for the compiler."""

import os
import threading

import numpy as np

from ..kernels.cache import NotCachedError, without_compiling
from ..ranking.learned.features import Evidence
from ..ranking.learned.inputs import CHECKSUM
from ..ranking.learned.model import PublishedModel
from ..ranking.learned.network import PARAMETERS
from ..ranking.routines import Routines
from ..ranking.subgraph import NO_SAMPLE, Subgraph
from ..records.formats import KEY
from ..records.learned import RankerRecord
from .scoring import CompiledPredictor
from .walking import take_step

__all__: list[str] = []


def compiled_routines() -> Routines:
    """Return routines for one thread, once their kernels are compiled or loaded from the cache."""
    weights = np.zeros(PARAMETERS, np.float32).tobytes()
    model = PublishedModel.of(RankerRecord(CHECKSUM, weights, b"", b"", half_life=1.0))
    predict = CompiledPredictor(model)
    predict(model, Evidence({}, 0.0, 0.0, [b""], [], np.zeros(0, KEY), 1, 0.0))
    subgraph = Subgraph()
    take_step(subgraph, lambda _: [NO_SAMPLE], subgraph.slots([0]), np.random.default_rng(0))
    return Routines(predict, take_step)


def cached_routines() -> Routines | None:
    """Return what `compiled_routines` does, or None if a kernel would have to be compiled."""
    try:
        with without_compiling():
            return compiled_routines()
    except NotCachedError:
        return None


def compile_for_parent() -> None:
    """Fill the cache, and end this process early if the other end of its input is closed."""

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    compiled_routines()
