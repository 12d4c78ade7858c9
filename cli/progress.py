"""Shows how far each step of a long job has come: as bars on a terminal, and else in the log."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from ..stream.countdown import Countdown, time_left
from .output import err

__all__: list[str] = []

log = logging.getLogger(__name__)

REFRESHES_PER_SECOND = 4


@contextmanager
def showing_steps(names: Sequence[str]) -> Iterator[Callable[[Countdown], None]]:
    """Give a function to call whenever a step has come further. A new step ends the one before.

    Args:
        names: The names of all the steps, in order.
    """

    def number(step: Countdown) -> str:
        return f"step {names.index(step.name) + 1} of {len(names)}"

    def log_now_and_then(step: Countdown) -> None:
        if line := step.take_log_line():
            log.info("%s, %s", number(step), line)

    if not err.is_terminal:
        yield log_now_and_then
        return
    from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

    label = TextColumn("{task.description}", markup=False)
    amount = TextColumn("{task.completed:,}", justify="right")
    columns = (label, BarColumn(), amount, TimeElapsedColumn(), TextColumn("{task.fields[left]}"))
    tasks: dict[Countdown, TaskID] = {}
    with Progress(*columns, console=err, refresh_per_second=REFRESHES_PER_SECOND) as bars:

        def end_last_step() -> None:
            for step, task in list(tasks.items())[-1:]:
                bars.update(task, completed=step.done, total=step.done, left="")
                bars.stop_task(task)

        def show(step: Countdown) -> None:
            if step not in tasks:
                end_last_step()
                tasks[step] = bars.add_task(f"{number(step)}, {step.name}", total=None, left="")
            total = None if step.left is None else step.done + step.left
            bars.update(tasks[step], completed=step.done, total=total)
            bars.update(tasks[step], left=time_left(step.seconds_left))

        yield show
        end_last_step()
