"""The released path of `Ranks` and `Status`, by which their pickles name them."""

from ..records.formats import Ranks as Ranks
from ..records.status import Status as Status

__all__: list[str] = []
