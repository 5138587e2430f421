"""Nothing that other code computed or compiled is taken for ours."""

import os
import shutil
import subprocess
import sys

import pytest
from toy import copy_package, edit

SEPARATE = """
import daskmem
print(*daskmem.separate("run.toml", "out", report=False)._run["reused"])
"""
WEIGH = """
import numpy, daskmem
from daskmem.kernels.noise import weights
total = daskmem.mode_weights(1 + numpy.arange(768.0), 8).compute().sum()
print(total, sum(len(k.stats.cache_hits) for k in vars(weights).values() if hasattr(k, "stats")))
"""


def python(folder, code):
    environment = {**os.environ, "PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": ""}
    done = subprocess.run(
        [sys.executable, "-Bc", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_change_in_any_folder_computes_afresh_and_clutter_does_not(toy, tmp_path):
    package = copy_package(tmp_path)
    toy.files(tmp_path)
    assert python(tmp_path, SEPARATE) == []
    for name in ("sky/._units.py", "sky/.#units.py", "kernels/per_mode/mem.py~"):
        (package / name).write_text("clutter")
    assert "solve" in python(tmp_path, SEPARATE)
    edit(package / "sky/laws/dust.py", 'Parameter("K", 2.0', 'Parameter("K", 0.5')
    assert python(tmp_path, SEPARATE) == []


def test_compiled_kernels_follow_the_files_that_they_call(tmp_path):
    package = copy_package(tmp_path)
    before, _ = python(tmp_path, WEIGH)
    assert python(tmp_path, WEIGH) == [before, "2"]
    edit(
        package / "kernels/simd.py",
        "FOLDED_LANES, lambda a, b: builder.fadd",
        "FOLDED_LANES, lambda a, b: builder.fsub",
    )
    upgraded = python(tmp_path, WEIGH)
    shutil.rmtree(package / "kernels/noise/__pycache__")
    assert upgraded == python(tmp_path, WEIGH) and upgraded[0] != before


@pytest.mark.parametrize("call", ["daskmem.check('run.toml')", "daskmem.map_to_alm([1.0] * 12, 1).compute()"])
def test_an_upgrade_under_a_live_process_is_refused(toy, tmp_path, call):
    copy_package(tmp_path)
    toy.files(tmp_path)
    code = f"""
import daskmem
with open("daskmem/kernels/sphere/transforms.py", "a") as file:
    file.write("# upgraded")
try:
    {call}
except daskmem.InputError as error:
    print(error)
"""
    assert "restart" in python(tmp_path, code)
