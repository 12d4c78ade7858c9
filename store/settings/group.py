"""The base of each component's group of settings, and the ranges that several groups use."""

import inspect
from typing import Annotated, ClassVar, NamedTuple, dataclass_transform

from msgspec import Meta

from ..credentials import read_secret

__all__: list[str] = []

Text = Annotated[str, Meta(min_length=1)]
Share = Annotated[float, Meta(ge=0, le=1)]
PositiveShare = Annotated[float, Meta(gt=0, le=1)]
Amount = Annotated[float, Meta(ge=0, le=1e12)]
Threshold = Annotated[float, Meta(ge=1e-6, le=1)]
Count = Annotated[int, Meta(ge=1, le=10_000_000)]
CountOrZero = Annotated[int, Meta(ge=0, le=10**9)]
Restart = Annotated[float, Meta(ge=0.05, le=1)]
Width = Annotated[int, Meta(ge=1, le=4096)]

ALL = frozenset({"*"})
"""As a group's `_changeable`, it says that none of the group's settings shapes a checkpoint."""
NONE: frozenset[str] = frozenset()
"""As a group's `_changeable`, it says that each of the group's settings shapes a checkpoint."""


@dataclass_transform(kw_only_default=True, frozen_default=True)
class SettingsGroup:
    """The settings of one component: their names, ranges, defaults and checks.

    A group is a base class of `Settings`, and is never instantiated by itself. A component is given
    the whole `Settings`, and annotates it with its group to say which part it reads.

    To add a setting, add an annotated attribute with a default to a group. It is then a field of
    `Settings`, a key of `ripplerec.toml`, a `RIPPLEREC_*` variable and a name for `--set`. A
    setting NAME beside which there is a `NAME_file` is a secret, and is never shown.

    Each group has `__slots__ = ()`, so that `Settings` has no `__dict__`.
    """

    __slots__ = ()

    _changeable: ClassVar[frozenset[str]]
    """The names of the group's own settings that can change from one start to the next, or `ALL` or
    `NONE`. The others shape what a checkpoint holds, so changing one needs `--recompute`. Every
    group states this."""

    def _check(self) -> None:
        """Raise `SettingsError` if the group's own settings break a rule that is not a range.

        `Settings` calls the method of every group, so it must not call that of a base class.
        """

    def secret(self, name: str) -> str:
        """Return the secret setting `name`, from its file if it has one, or "" if it is not set.

        Raises:
            SettingsError: The file cannot be read, or the value cannot be a secret.
        """
        return read_secret(name, getattr(self, name), getattr(self, f"{name}_file"))


class Declaration(NamedTuple):
    """What a group says about one of its settings."""

    annotation: object
    default: object
    shapes_checkpoint: bool


def declarations_of(groups: list[type[SettingsGroup]]) -> dict[str, Declaration]:
    """Return the declaration of each setting that one of `groups` itself defines, by its name.

    Raises:
        TypeError: Two groups define one name, or a group's `_changeable` is missing or names a
            setting that is not the group's own.
    """
    declarations = {}
    for group in groups:
        annotations = inspect.get_annotations(group)
        changeable = vars(group).get("_changeable")
        if changeable == ALL:
            changeable = frozenset(annotations)
        if changeable is None or not changeable.issubset(annotations):
            raise TypeError(f"{group.__name__} must list settings of its own in `_changeable`")
        for name, annotation in annotations.items():
            if name in declarations:
                raise TypeError(f"two groups define the setting `{name}`")
            declarations[name] = Declaration(annotation, vars(group)[name], name not in changeable)
    return declarations
