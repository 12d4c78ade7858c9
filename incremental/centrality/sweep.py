"""A released module path. The code is in `power_iteration`."""

from .power_iteration import BACKGROUND as BACKGROUND
from .power_iteration import HITS as HITS
from .power_iteration import PAGERANK as PAGERANK
