"""Which checkpoint a process starts from, and whether it fits the settings and the shard."""

import logging
from pathlib import Path
from typing import NamedTuple

from ..store.checkpoint.folder import StateFolder, last_checkpoint
from ..store.checkpoint.format import Values
from ..store.checkpoint.recomputing import check_recomputable
from ..store.errors import SettingsError, StateError
from ..store.records.shards import Shard, described
from ..store.settings import Settings
from .history import missing_history
from .position import Position, Recovery

__all__: list[str] = []

log = logging.getLogger(__name__)


class Start(NamedTuple):
    """A checkpoint to restore."""

    values: Values
    position: Position
    folder: Path
    recompute: bool


def choose_start(
    folder: StateFolder, settings: Settings, shard: Shard, recovery: Recovery
) -> Start | None:
    """The folder's last checkpoint, or that of `from_state`, or None to start from the log."""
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
    return Start(values, position, path, recompute)


def _own_or_copied(folder: StateFolder, source: str, recovery: Recovery) -> tuple[Values, Path]:
    """A copy never silently replaces a state that holds more, so the flag can be left on."""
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
    ours, theirs = Position.saved_in(own), Position.saved_in(copy)
    if ours.shard == theirs.shard and not missing_history(ours, theirs.lineage, {}):
        is_behind = any(ours.lineage.missing_spans(theirs.lineage))
        if not is_behind or missing_history(theirs, ours.lineage, {}):
            log.info("%s holds all that %s does, and is used instead", folder.path, source)
            return own, folder.path
    theirs.logs = ours.logs | theirs.logs  # The copy will read the same topics.
    if (lost := missing_history(theirs, ours.lineage, {})) and not recovery.accept_loss:
        raise StateError(
            f"the state in {folder.path} has history that the one in {source} lacks "
            f"({'; '.join(lost)}): give another --state, or --accept-loss to replace it"
        )
    return copy, Path(source)


def _check_shard(saved: Shard, ours: Shard, folder: Path) -> None:
    if saved == ours:
        return
    was, now = (
        f"shard {shard.index} of {described(shard.division)}"
        if shard.count > 1
        else described(shard.division)
        for shard in (saved, ours)
    )
    raise StateError(
        f"the state in {folder} is that of {was}, and this is {now}: to divide "
        "the users anew, give each shard a new --state and --takeover"
    )


def _must_recompute(
    values: Values, settings: Settings, folder: Path, asked: bool, may_differ: bool
) -> bool:
    """A new version's defaults need no flag. An operator's other settings do, but for a copy."""
    built, now = values["model"], settings.model()
    was, given = values["chosen"], settings.chosen()
    if asked or built != now:
        check_recomputable(values, settings)
    if asked:
        return True
    if built == now:
        return False
    if was == given or may_differ:
        return True
    differences = ", ".join(
        f"{name}={was.get(name, built.get(name))} (now {given.get(name, now.get(name))})"
        for name in sorted(was.keys() | given.keys())
        if was.get(name) != given.get(name)
    )
    raise StateError(
        f"the state in {folder} was built with other settings, {differences}: give "
        "those again, or --recompute to keep its events, or --rebuild to start from the log"
    )
