"""The costliest parts of a list, which `store/compiled/` has as kernels too."""

from collections.abc import Callable
from typing import NamedTuple

from . import pixie
from .learned.features import Evidence
from .learned.model import Prediction, PublishedModel

__all__: list[str] = []


class Routines(NamedTuple):
    """The functions that one reader uses for those parts."""

    predict: Callable[[PublishedModel, Evidence], Prediction | None]
    take_step: pixie.TakeStep


NUMPY_ROUTINES = Routines(PublishedModel.predict, pixie.take_step)
