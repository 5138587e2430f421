import os
import platform
import subprocess
import sys

import pytest

# Prints the page faults of making and freeing an array again and again: before, during and after a run.
SCRIPT = """
import resource
from daskmem.engine.allocator import return_freed_memory, reuse_freed_memory

for change in int, reuse_freed_memory, return_freed_memory:
    change()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        bytes(1) * 2**20
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


def faults(**variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment | variables)
    return [int(count) for count in output.split()]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
def test_a_nannys_worker_reuses_memory_during_a_run_and_any_other_process_is_left_alone():
    before, during, after = faults(MALLOC_TRIM_THRESHOLD_="65536")
    assert 10 * during < min(before, after)
    assert 10 * max(faults()) < before
