"""How much a drain gives."""

from enum import Enum


class Pace(Enum):
    """How much a drain gives. The worker chooses it by how far behind its log it is."""

    LIVE = "live"
    """A drain gives what its batch has changed, and a little of what can wait."""
    HOLD = "hold"
    """A drain gives deletions, the catalogue, the trend, the models' own records and the head.
    Lists and the other records of nodes stay queued, each node once, and count as pending."""
    BULK = "bulk"
    """A drain gives the records of some thousands of nodes."""
