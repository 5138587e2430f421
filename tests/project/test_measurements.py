"""The commands behind the manual's figures run, at a small size. `pytest -m long` asks for them."""

import importlib
import re
import shlex
import subprocess
import sys

import pytest
from toy import ROOT
from tutorials import BLOCK

COMMANDS = [
    line
    for page in ("results.md", "performance.md")
    for _, code in BLOCK.findall((ROOT / "docs" / page).read_text(encoding="utf-8"))
    for line in code.splitlines()
]
# Of an option that is given twice, the last counts.
SMALLER = {
    "pipelines/real_sky.py": "",
    "pipelines/real_foregrounds.py": "",
    "pipelines/local.py": "--nside 32 --seeds 1",
    "pipelines/local_errors.py": "--nside 64 --skies 2",
    "pipelines/polarised.py": "--nside 64 --seeds 1",
    "pipelines/polarised_errors.py": "--skies 4 --leak-skies 0",
    "pipelines/forecast_r.py": "--nside 32 --skies 2 --galaxy two-clouds --r 0",
    "pipelines/bandpowers.py": "--nside 32 --skies 2 --region patch",
    "pipelines/local_priors.py": "--seeds 1 --case parameters",
    "pipelines/foregrounds.py": "--nside 64",
    "pipelines/beside_broom.py": "--nside 64",
    "pipelines/joint_survey.py": "--nside 64 --stokes I --cases 0",
    "pipelines/noise.py": "--nside 16 --skies 2",
    "pipelines/checks.py": "--nside 32 --runs 2",
    "pipelines/spectral_fit.py": "--skies 2",
    "pipelines/paper.py": "--nside 64",
    "pipelines/error_bars.py": "--nside 32 --skies 2",
    "pipelines/coupled.py": "--nside 64 --iterations 2",
    "benchmarks/kernels.py": "",
    "benchmarks/paper_scale.py": "--nside 32",
    "benchmarks/foregrounds.py": "--nside 32",
    "benchmarks/coupled.py": "--nside 32",
    "benchmarks/scaling.py": "--nside 32",
    "benchmarks/polarised.py": "--nside 32 --repeats 1",
    "benchmarks/bandpowers.py": "--nside 32 --repeats 1",
    "benchmarks/apply.py": "--nside 32",
    "benchmarks/chunk_movers.py": "--nside 32",
    "benchmarks/out_of_core.py": "--largest 1024",
    "benchmarks/joint_survey.py": "--nside 64",
    "benchmarks/graphs.py": "",
    "benchmarks/lone_tasks.py": "",
}


@pytest.mark.quick
def test_every_command_has_its_script_and_options():
    assert {line.split()[1] for line in COMMANDS} == set(SMALLER)
    for line in COMMANDS:
        source = (ROOT / line.split()[1]).read_text(encoding="utf-8")
        assert all(option in source for option in re.findall(r"--[a-z-]+", line)), line


def test_the_graphs_of_a_very_large_run_can_be_built(monkeypatch):
    """The benchmark makes up what the stages would have found, so a change to a stage can break it."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    graphs = importlib.import_module("graphs")
    for name, most in {"8 fields": 7000, "local CMB": 14000}.items():
        tasks = {label: sizes[0] for label, sizes in graphs.graph_sizes(*graphs.RUNS[name])}
        assert "files and checks" in tasks
        assert max(tasks.values()) < most


@pytest.mark.long
@pytest.mark.parametrize("line", COMMANDS)
def test_a_command_prints_its_figures(line, data, tmp_path):
    """Other packages' environments are optional, and are left out."""
    _, script, *words = shlex.split(re.sub(r"--\w+-python \S+", "", line))
    for module in ("zarrs", "tensorstore") if "chunk_movers" in script else ():
        pytest.importorskip(module)
    templates = data / "templates"
    paths = {"TEMPLATES": templates, "REAL_SKY": data / "real_sky", "HITS": templates / "nhits_SAT_r7.FITS"}
    arguments = [*(paths.get(word, word) for word in words), *SMALLER[script].split()]
    done = subprocess.run(
        [sys.executable, ROOT / script, *arguments], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert re.search(r"\d", done.stdout), done.stdout
