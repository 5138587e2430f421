"""A progress bar for each stage."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Progress = Callable[[str, int, int, str], None]  # stage, steps done, steps in all, a remark


def no_progress(stage: str, done: int, count: int, remark: str) -> None:
    """Shows nothing."""


@contextmanager
def progress_bars(shown: bool) -> Iterator[Progress]:
    """Bars on a terminal; in a log, a line as each stage begins and for each remark."""
    if not shown:
        yield no_progress
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description:<14}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[remark]}"),
    )
    bars: dict[str, Any] = {}
    live = console.is_terminal or console.is_jupyter
    with progress.Progress(*columns, console=console, disable=not live) as display:

        def update(stage: str, done: int, count: int, remark: str) -> None:
            if not live and (remark or stage not in bars):
                console.print(
                    f"{stage}: {done} of {count}, {remark}" if remark else f"{stage}: {count} tasks"
                )
            if stage not in bars:
                bars[stage] = display.add_task(stage, remark=remark)
            display.update(bars[stage], completed=done, total=count, remark=remark)

        yield update
