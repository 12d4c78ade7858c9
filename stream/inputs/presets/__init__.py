"""Ready rules for messages that follow a published specification.

Each preset is a module with two functions. `preset()` returns its rules, and `recognises(message)`
tells whether a message follows its specification.
"""

from collections.abc import Iterable, Iterator, Mapping

from . import debezium, segment, snowplow
from .preset import Preset

__all__ = ["PRESETS", "Preset", "recognised_preset"]

_MODULES = {"segment": segment, "snowplow": snowplow, "debezium": debezium}


class _Presets(Mapping[str, Preset]):
    """Gives a new preset for each look-up by name, since one may remember its input's messages."""

    def __getitem__(self, name: str) -> Preset:
        preset: Preset = _MODULES[name].preset()
        return preset

    def __iter__(self) -> Iterator[str]:
        return iter(_MODULES)

    def __len__(self) -> int:
        return len(_MODULES)


PRESETS = _Presets()


def recognised_preset(messages: Iterable[object]) -> str | None:
    """Return the name of the first preset that is made for one of the messages, if any is."""
    for message in messages:
        for name, module in _MODULES.items():
            if module.recognises(message):
                return name
    return None
