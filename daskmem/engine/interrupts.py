"""Keeping Ctrl-C from being lost.

Python drops an exception that is raised inside a finaliser or a callback from C. The main thread spends much
of a run in those: each of a cluster's futures has one, and so has Numba's compiler.
"""

import _thread
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_AGAIN_SECONDS = 0.02  # by which time the finaliser is over; if not, the interrupt comes back once more


@contextmanager
def lost_interrupts_repeated() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # which alone gets them
        yield
        return
    before, repeats = sys.unraisablehook, list[threading.Timer]()

    def repeat(dropped: Any) -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            repeats.append(timer := threading.Timer(_AGAIN_SECONDS, _thread.interrupt_main))
            timer.start()
        else:
            before(dropped)

    sys.unraisablehook = repeat
    try:
        yield
    finally:
        sys.unraisablehook = before
        for timer in repeats:  # so that none reaches the caller's code
            timer.join()
