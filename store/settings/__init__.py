"""`Settings`, which joins every component's group of settings, and where its values come from.

A component inside `store` has its group in its own package, as `settings.py`. A component above
`store` has it here, in a module of the component's name, because an app that installs only the
client must still validate a whole `ripplerec.toml`. `SettingsGroup` says how to add a setting.
"""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import msgspec

from ..checkpoint.settings import CheckpointSettings
from ..errors import SettingsError
from ..graph.settings import GraphSettings
from ..presets import PRESETS as PRESETS
from ..ranking.settings import HeterRankSettings, PixieSettings
from ..redis.settings import RedisSettings
from .adsorption import AdsorptionSettings
from .centrality import CentralitySettings
from .exploration import ExplorationSettings
from .feedback import FeedbackSettings
from .group import ALL, SettingsGroup, Text, declarations_of
from .inputs import InputSettings
from .kafka import KafkaSecuritySettings, KafkaSettings, check_topic_name
from .learning import LearningSettings
from .order import in_field_order
from .publishing import PublishingSettings
from .scenarios import ServingSettings
from .text import TextSettings
from .topics import TopicSettings
from .trend import TrendSettings
from .web import WebSettings
from .worker import MAX_SHARDS as MAX_SHARDS
from .worker import WorkerSettings

__all__ = ["Settings", "load_settings"]

SETTINGS_FILE = Path("ripplerec.toml")
"""The file of settings, which is looked for in the current folder."""
VARIABLE_PREFIX = "RIPPLEREC_"
"""A setting's environment variable is this prefix and the setting's name in capitals."""


class _AllGroups(
    GraphSettings,
    AdsorptionSettings,
    TrendSettings,
    LearningSettings,
    FeedbackSettings,
    ExplorationSettings,
    TextSettings,
    TopicSettings,
    CentralitySettings,
    HeterRankSettings,
    PixieSettings,
    PublishingSettings,
    ServingSettings,
    CheckpointSettings,
    RedisSettings,
    KafkaSettings,
    InputSettings,
    WorkerSettings,
    KafkaSecuritySettings,
    WebSettings,
):
    """Every group, in the order in which they are checked."""

    __slots__ = ()
    _changeable = ALL

    preset: Text = "default"
    """The name of the set of defaults that the other settings override."""


_GROUPS = [
    base
    for base in _AllGroups.__mro__
    if issubclass(base, SettingsGroup) and base is not SettingsGroup
]
_DECLARATIONS = declarations_of(_GROUPS)
_OPERATING_GROUPS: list[type[SettingsGroup]] = [
    CheckpointSettings,
    RedisSettings,
    KafkaSettings,
    InputSettings,
    WorkerSettings,
    KafkaSecuritySettings,
    WebSettings,
]
"""These say where and how a process runs, and shape no record."""
_CHANGEABLE = {name for name, declared in _DECLARATIONS.items() if not declared.shapes_checkpoint}

if TYPE_CHECKING:

    class _Fields(_AllGroups, msgspec.Struct, frozen=True, kw_only=True): ...

else:
    # msgspec takes no fields from a base that is not a struct, and allows only one base that is.
    _Fields = msgspec.defstruct(
        "_Fields",
        [
            (name, _DECLARATIONS[name].annotation, _DECLARATIONS[name].default)
            for name in in_field_order(_DECLARATIONS)
        ],
        bases=(msgspec.Struct, _AllGroups),
        module=__name__,
        frozen=True,
        kw_only=True,
    )


class Settings(_Fields, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """All settings. Build them with `Settings.of` or `load_settings`, which validate."""

    def __post_init__(self) -> None:
        for group in _GROUPS:
            if "_check" in vars(group):
                group._check(self)
        for each in self.inputs:
            if each.topic in self.topics:
                raise SettingsError(
                    f"input {each.name!r}: {each.topic} is in the setting `topic` too, which is "
                    "for events in our own form"
                )
            if each.topic:
                check_topic_name(f"{self.topics[0]}.{each.name}")  # for its rejected messages

    @property
    def input_topics(self) -> list[str]:
        """The topics of the inputs, which are others' and are only ever read."""
        return [each.topic for each in self.inputs if each.topic]

    @property
    def read_topics(self) -> list[str]:
        """All topics that a worker reads events from: our own, and then those of the inputs."""
        return [*self.topics, *self.input_topics]

    def __hash__(self) -> int:
        tables = ("scenario", "input")  # Dictionaries and lists have no hash.
        names = (name for name in self.__struct_fields__ if name not in tables)
        return hash(tuple(getattr(self, name) for name in names))

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self.__rich_repr__())
        return f"Settings({shown})"

    def __rich_repr__(self) -> list[tuple[str, Any]]:
        """Return the name and the value of each setting, with secrets hidden."""
        shown = msgspec.structs.asdict(self)
        for name, value in shown.items():
            is_secret = f"{name}_file" in shown
            if (is_secret and value) or callable(value):  # a partial function shows its arguments
                shown[name] = "***"
        shown["redis"] = re.sub(r"(?<=//).*@|\?.*", "", self.redis)
        return list(shown.items())

    def model(self) -> dict[str, Any]:
        """Return the settings that shape what a checkpoint holds, by name."""
        names = (name for name in self.__struct_fields__ if name not in _CHANGEABLE)
        return {name: getattr(self, name) for name in names}

    def chosen(self) -> dict[str, Any]:
        """Return the preset's name, and those settings of `model` that differ from the preset."""
        defaults = self.of(self.preset).model()
        changed = {name: value for name, value in self.model().items() if value != defaults[name]}
        return {"preset": self.preset, **changed}

    @classmethod
    def of(cls, preset: object = "default", **overrides: object) -> Self:
        """Return the settings of a preset, with some of them changed.

        Args:
            preset: The name of the set of defaults to start from.
            **overrides: Values by the setting's name. Numbers may be given as text.

        Raises:
            SettingsError: A name is unknown, a value is out of range, or two values conflict.
        """
        if not isinstance(preset, str) or preset not in PRESETS:
            raise SettingsError(f"unknown preset {preset!r}: choose from {', '.join(PRESETS)}")
        for name in overrides.keys() - set(cls.__struct_fields__):
            matches = difflib.get_close_matches(name, cls.__struct_fields__, n=1)
            hint = f": did you mean `{matches[0]}`?" if matches else ""
            raise SettingsError(f"unknown setting `{name}`{hint}")
        try:
            fields = {**PRESETS[preset], **overrides, "preset": preset}
            return msgspec.convert(fields, cls, strict=False)
        except msgspec.ValidationError as error:
            raise SettingsError(f"bad setting: {str(error).replace('$.', '')}") from None


def shaping_records(settings: Settings) -> dict[str, Any]:
    """Return the settings that may shape a published record, by name."""
    operating = declarations_of(_OPERATING_GROUPS)
    names = (name for name in settings.__struct_fields__ if name not in operating)
    return {name: getattr(settings, name) for name in names}


def load_settings(flags: Mapping[str, object] | None = None) -> Settings:
    """Return settings from `flags`, then `RIPPLEREC_*` variables, then `ripplerec.toml`.

    Args:
        flags: Values by the setting's name, which win over the other sources. A value of None
            counts as not given.

    Raises:
        SettingsError: The file cannot be read, or a setting is unknown or invalid.
    """
    return Settings.of(**given_settings(flags))


def given_settings(flags: Mapping[str, object] | None = None) -> dict[str, Any]:
    """Return the values that `load_settings` finds for `flags`, unchecked and without defaults."""
    variables = {
        name: value
        for name in Settings.__struct_fields__
        if (value := os.environ.get(VARIABLE_PREFIX + name.upper()))
    }
    given = {name: value for name, value in (flags or {}).items() if value is not None}
    return {**_read_file(), **variables, **given}


def _read_file() -> dict[str, Any]:
    """Return the contents of the settings file, which need not exist."""
    try:
        return tomllib.loads(SETTINGS_FILE.read_text(encoding="utf-8-sig"))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError) as error:
        raise SettingsError(f"cannot read {SETTINGS_FILE}: {error}") from None
