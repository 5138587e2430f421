import re
from types import SimpleNamespace

import pytest
from toy import wait_until

from daskmem.engine import progress, runner
from daskmem.engine.tasks import task

pytestmark = pytest.mark.quick


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.01)
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    return clock


def test_a_log_gets_lines_while_no_task_ends(clock, capsys):
    lines = []

    def has(line):
        lines.extend(capsys.readouterr().err.splitlines())
        return line in lines

    with progress.progress_bars(True) as update:
        update("transforms", 0, 10, "")
        clock.now += 40
        wait_until(lambda: has("transforms: 0 of 10, 0:00:40 so far"))
        clock.now += 20
        update("transforms", 2, 10, "")
        clock.now += 30
        wait_until(lambda: has("transforms: 2 of 10, 0:01:30 so far, about 0:03:30 left"))
    assert lines[0] == "transforms: 10 tasks"


def test_resumed_iterations_are_timed_from_where_they_began(clock, capsys):
    with progress.progress_bars(True) as update:
        update("coupled", 7, 10, "gradient 1e-02")
        clock.now += 50
        update("coupled", 8, 10, "gradient 5e-03")
    assert "coupled: 8 of 10, gradient 5e-03, 0:00:50 so far, about 0:01:40 left" in capsys.readouterr().err


def test_a_terminal_shows_the_time_left_of_the_current_graph(clock, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with progress.progress_bars(True) as update:
        for seconds, done in ((0, 0), (500, 4), (0, 0), (25, 1)):
            clock.now += seconds
            update("cut", done, 4, "")
    assert re.findall(r"about (\S+) left", capsys.readouterr().err)[-1] == "0:01:15"


def test_stages_that_share_a_graph_start_in_order_and_keep_their_own_counts_and_times(monkeypatch):
    now, ran, last = [0.0], [], {}
    monkeypatch.setattr(runner, "time", SimpleNamespace(perf_counter=lambda: now[0]))

    def work(seconds):
        """This clock leaps, so it must wait until the task before has been charged."""
        wait_until(lambda: sum(done for done, _ in last.copy().values()) == len(ran))
        ran.append(seconds)
        now[0] += seconds

    own = runner.Runner(1, progress=lambda stage, done, count, _: last.update({stage: (done, count)}))
    own.compute(["long"] * 3 + ["short"] * 4, [task(work, n) for n in (30, 20, 10, 4, 3, 2, 1)])
    assert ran == [30, 20, 10, 4, 3, 2, 1]
    assert last == {"long": (3, 3), "short": (4, 4)} and own.seconds == {"long": 60, "short": 10}


def test_a_thread_goes_on_while_its_last_result_is_dealt_with():
    begun, seen = [], []

    def deal_with(index, _):
        wait_until(lambda: len(begun) == min(index + 2, 4))
        seen.append(len(begun))

    runner.Runner(1).compute("maps", [task(begun.append, n) for n in range(4)], on_result=deal_with)
    assert seen == [2, 3, 4, 4]
