"""A progress bar for each stage."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from daskmem.stages.runner import Progress


@contextmanager
def progress_bars(shown: bool) -> Iterator[Progress]:
    """Bars on a terminal; in a log, a line as each stage begins."""
    if not shown:
        yield lambda stage, done, count: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description:<14}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    bars: dict[str, Any] = {}
    live = console.is_terminal or console.is_jupyter
    with progress.Progress(*columns, console=console, disable=not live) as display:

        def update(stage: str, done: int, count: int) -> None:
            if stage not in bars:
                bars[stage] = display.add_task(stage)
                if not live:
                    console.print(f"{stage}: {count} tasks", highlight=False)
            display.update(bars[stage], completed=done, total=count)

        yield update
