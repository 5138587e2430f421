"""How far each stage is, and how long it still needs."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

Progress = Callable[[str, int, int, str], None]  # stage, steps done, steps in all, a remark

_QUIET_SECONDS = 30.0  # of a log, at most


def no_progress(stage: str, done: int, count: int, remark: str) -> None:
    """Shows nothing."""


@dataclass
class _Pace:
    """Of a stage's graph, or of its iterations. Resumed ones begin at a `first` step above 0."""

    stage: str
    count: int
    first: int
    done: int
    began: float
    stepped: float

    def left(self, now: float) -> str:
        """At the pace so far; empty if there is none yet, or the next step is overdue by all that."""
        if not self.first < self.done < self.count:
            return ""
        end = self.stepped + (self.stepped - self.began) * (self.count - self.done) / (self.done - self.first)
        return f"about {timedelta(seconds=round(end - now))} left" if end > now else ""

    def line(self, now: float, remark: str = "") -> str:
        elapsed = f"{timedelta(seconds=round(now - self.began))} so far"
        parts = f"{self.stage}: {self.done} of {self.count}", remark, elapsed, self.left(now)
        return ", ".join(filter(None, parts))

    def __format__(self, _: str) -> str:
        """A bar asks at every refresh, so it counts down between steps."""
        return self.left(time.monotonic())


def _paced(paces: dict[str, _Pace], stage: str, done: int, count: int) -> _Pace:
    """Brings the stage's entry up to date. Stages that share a graph report in turns."""
    now, pace = time.monotonic(), paces.get(stage)
    if pace is None or pace.count != count or done < pace.done:
        paces[stage] = pace = _Pace(stage, count, done, done, now, now)
    if done > pace.done:
        pace.done, pace.stepped = done, now
    return pace


@contextmanager
def progress_bars(shown: bool) -> Iterator[Progress]:
    """Bars on a terminal. In a log, a line as each stage begins, for each remark, and now and then."""
    if not shown:
        yield no_progress
        return
    from rich.console import Console

    console = Console(stderr=True, highlight=False)
    with (_bars if console.is_terminal or console.is_jupyter else _log)(console) as update:
        yield update


@contextmanager
def _bars(console: Any) -> Iterator[Progress]:
    from rich import progress

    columns = (
        progress.TextColumn("{task.description:<14}"),
        progress.BarColumn(bar_width=24),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[pace]}"),
        progress.TextColumn("{task.fields[remark]}"),
    )
    bars: dict[str, Any] = {}
    paces: dict[str, _Pace] = {}
    with progress.Progress(*columns, console=console) as display:

        def update(stage: str, done: int, count: int, remark: str) -> None:
            pace = _paced(paces, stage, done, count)
            if stage not in bars:
                bars[stage] = display.add_task(stage, pace=pace, remark=remark)
            display.update(bars[stage], completed=done, total=count, pace=pace, remark=remark)

        yield update


@contextmanager
def _log(console: Any) -> Iterator[Progress]:
    begun, ended = set[str](), threading.Event()
    paces: dict[str, _Pace] = {}

    def update(stage: str, done: int, count: int, remark: str) -> None:
        pace = _paced(paces, stage, done, count)
        if remark or stage not in begun:
            console.out(pace.line(time.monotonic(), remark) if remark else f"{stage}: {count} tasks")
        begun.add(stage)

    def remind() -> None:
        """By the clock, because one task can take many minutes."""
        while not ended.wait(_QUIET_SECONDS):
            for pace in list(paces.values()):
                if pace.done < pace.count:
                    console.out(pace.line(time.monotonic()))

    (thread := threading.Thread(target=remind, daemon=True)).start()
    try:
        yield update
    finally:
        ended.set()
        thread.join()
