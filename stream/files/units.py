"""The units of time that the name of a column of durations can state."""

import re

__all__: list[str] = []

_SPELLINGS = {
    "microseconds": "us micros microseconds",
    "milliseconds": "ms msec msecs millis millisecond milliseconds",
    "seconds": "s sec secs second seconds",
    "minutes": "min mins minute minutes",
    "hours": "h hr hrs hour hours",
}
UNITS = {spelling: unit for unit, text in _SPELLINGS.items() for spelling in text.split()}
"""The unit that each spelling stands for."""
SECONDS_IN = {
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
}

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_AFTER_NOUN = re.compile(rf"(?:time|played|watch|watched|duration|length)({'|'.join(UNITS)})$")
"""Matches the unit at the end of a name whose words are run together, such as `playtimems`."""


def words_in(name: str) -> list[str]:
    """Return the words of a name in lower case, whether punctuation or capitals part them."""
    return [word.lower() for word in _WORD.findall(name)]


def unit_in(name: str) -> str | None:
    """Return the unit that a name states, as `watch_mins`, `msPlayed` and `Length (h)` do."""
    words = words_in(name)
    for word in reversed(words):
        if word in UNITS:
            return UNITS[word]
    ending = _AFTER_NOUN.search("".join(words))
    return UNITS[ending[1]] if ending else None
