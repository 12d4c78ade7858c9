"""The settings of `stream/worker.py`: its batches, its shard, and how it is monitored."""

import re
from typing import Literal

from ..errors import SettingsError
from .group import ALL, Count, SettingsGroup

__all__: list[str] = []

MAX_SHARDS = 64
"""The users of one namespace are divided among at most this many shards."""


class WorkerSettings(SettingsGroup):
    """How a process that applies events runs, whatever the model."""

    __slots__ = ()
    _changeable = ALL

    batch_size: Count = 2000
    """The most events applied between two writes to Redis."""
    shard: str = "0/1"
    """Which of how many shards a worker is, as I/N with I counted from 0."""
    monitor: str = "127.0.0.1:9464"
    """Where a worker serves metrics and health: `[HOST:]PORT`, or `off`."""
    log_format: Literal["text", "json"] = "text"
    """The format of a worker's log. `json` writes an object on each line."""

    @property
    def shard_numbers(self) -> tuple[int, int]:
        """The index of this shard and the number of shards, as `shard` gives them."""
        index, count = map(int, self.shard.split("/"))
        return index, count

    def _check(self) -> None:
        shard = re.fullmatch(r"(?P<index>[0-9]{1,2})/(?P<count>[0-9]{1,2})", self.shard)
        if not shard or not int(shard["index"]) < int(shard["count"]) <= MAX_SHARDS:
            raise SettingsError(f"`shard` is I/N, with I from 0 to N - 1 and N up to {MAX_SHARDS}")
        monitor = re.fullmatch(r"off|(?:[\w.-]+:)?(?P<port>[0-9]{1,5})", self.monitor)
        if not monitor or int(monitor["port"] or 0) > 65535:
            raise SettingsError("`monitor` must be PORT, HOST:PORT or `off`")
