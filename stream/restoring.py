"""Which checkpoint a process starts from, and whether it fits the settings and the shard."""

import logging
from pathlib import Path
from typing import NamedTuple

from ..store.checkpoint.folder import StateFolder, last_checkpoint
from ..store.checkpoint.format import Values
from ..store.checkpoint.recomputing import check_recomputable
from ..store.errors import SettingsError, StateError
from ..store.records.shards import Shard, describe_partitioning
from ..store.settings import Settings
from .history import missing_history
from .position import Position, Recovery

__all__: list[str] = []

log = logging.getLogger(__name__)


class StartingCheckpoint(NamedTuple):
    """The checkpoint that a process is to restore.

    Attributes:
        values: The checkpoint's contents.
        position: How far its state had read.
        folder: The state folder that it comes from.
        recompute: Whether to keep only its facts, and derive all else again.
    """

    values: Values
    position: Position
    folder: Path
    recompute: bool


def choose_start(
    folder: StateFolder, settings: Settings, shard: Shard, recovery: Recovery
) -> StartingCheckpoint | None:
    """Return the checkpoint to start from, or None to start from the log alone.

    That is the folder's last checkpoint, or the last one in `recovery.from_state`.

    Args:
        folder: This process's own state folder.
        settings: The settings that the state must have been built with, or be recomputed for.
        shard: The shard that the state must belong to.
        recovery: What the operator allows.

    Raises:
        StateError: The checkpoint cannot be read, or does not fit.
        SettingsError: `recovery.from_state` is empty.
    """
    if recovery.from_state is None:
        values = None if recovery.rebuild else folder.load()
        path = folder.path
    else:
        values, path = _own_or_copied(folder, recovery.from_state, recovery)
    if values is None:
        return None
    position = Position.saved_in(values)
    _check_shard(position.shard, shard, path)
    is_copy = path != folder.path
    recompute = _must_recompute(values, settings, path, recovery.recompute, may_differ=is_copy)
    return StartingCheckpoint(values, position, path, recompute)


def _own_or_copied(folder: StateFolder, source: str, recovery: Recovery) -> tuple[Values, Path]:
    """Choose between our own checkpoint and that in `source`, and return it with its folder.

    A copy never silently replaces a state that holds more, so `--from-state` can be left on.
    """
    if not source:
        raise SettingsError("--from-state takes a folder, and is empty")
    copy = last_checkpoint(source)
    try:
        own = None if recovery.rebuild else folder.load()
    except StateError as error:
        log.warning("%s is not used: %s", folder.path, error)
        own = None
    if own is None:
        return copy, Path(source)
    ours = Position.saved_in(own)
    theirs = Position.saved_in(copy)
    if ours.shard == theirs.shard and not missing_history(ours, theirs.lineage, {}):
        is_behind = any(ours.lineage.missing_spans(theirs.lineage))
        if not is_behind or missing_history(theirs, ours.lineage, {}):
            log.info("%s holds all that %s does, and is used instead", folder.path, source)
            return own, folder.path
    theirs.logs = ours.logs | theirs.logs  # The copy will read the same topics.
    lost = missing_history(theirs, ours.lineage, {})
    if lost and not recovery.accept_loss:
        raise StateError(
            f"the state in {folder.path} has history that the one in {source} lacks "
            f"({'; '.join(lost)}): give another --state, or --accept-loss to replace it"
        )
    return copy, Path(source)


def _check_shard(saved: Shard, ours: Shard, folder: Path) -> None:
    """Raise `StateError` if the state in `folder` belongs to another shard than ours."""
    if saved != ours:
        raise StateError(
            f"the state in {folder} is that of {_shard_name(saved)}, and this is "
            f"{_shard_name(ours)}: to divide the users anew, give each shard a new --state and "
            "--takeover"
        )


def _shard_name(shard: Shard) -> str:
    partitioning = describe_partitioning(shard.partitioning)
    return f"shard {shard.index} of {partitioning}" if shard.count > 1 else partitioning


def _must_recompute(
    values: Values, settings: Settings, folder: Path, asked: bool, may_differ: bool
) -> bool:
    """Return whether a checkpoint must be recomputed from its facts to fit the settings.

    A change in a new version's defaults needs no flag. A change in the settings that the operator
    chose raises `StateError`, unless they `asked` to recompute or the checkpoint `may_differ`.
    """
    saved_model = values["model"]
    model = settings.model()
    saved_choices = values["chosen"]
    choices = settings.chosen()
    if asked or saved_model != model:
        check_recomputable(values, settings)
    if asked:
        return True
    if saved_model == model:
        return False
    if saved_choices == choices or may_differ:
        return True
    differences = ", ".join(
        f"{name}={saved_choices.get(name, saved_model.get(name))} "
        f"(now {choices.get(name, model.get(name))})"
        for name in sorted(saved_choices.keys() | choices.keys())
        if saved_choices.get(name) != choices.get(name)
    )
    raise StateError(
        f"the state in {folder} was built with other settings, {differences}: give "
        "those again, or --recompute to keep its events, or --rebuild to start from the log"
    )
