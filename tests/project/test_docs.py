"""The manual's examples run, its links lead somewhere, and it names every key."""

import re
import runpy
import shlex
import sys
import types
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from toy import ROOT

import daskmem
from daskmem.stages import pipeline

PAGES = {path.name: path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("docs/*.md"))}
BLOCK = re.compile(r"```(python|sh)\n(.*?)```", re.DOTALL)


def expanded(word):
    return sorted(Path().glob(word)) if "*" in word else [word]


@pytest.mark.parametrize(
    "page", [n for n, text in PAGES.items() if BLOCK.search(text) and n != "contributing.md"]
)
def test_examples_in_the_manual(page, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in BLOCK.findall(PAGES[page]):
        if language == "python":
            exec(code, namespace)
        else:
            for line in code.splitlines():
                status, _, error = command(
                    *(name for word in shlex.split(line)[1:] for name in expanded(word))
                )
                assert status == 0, error
                assert "warning" not in error
    assert daskmem.Result("result").unconverged == 0


def test_the_law_and_the_stage_for_contributors(toy, monkeypatch):
    monkeypatch.setitem(sys.modules, "example", example := types.ModuleType("example"))
    for _, code in BLOCK.findall(PAGES["contributing.md"]):
        exec(code, vars(example))
    ghz, haze = np.array([30.0, 60.0]), example.Haze(30.0, -2.5)
    slope = haze.taylor_coefficient(ghz, "beta", 1) / haze.intensity(ghz)
    np.testing.assert_allclose(slope, [0, np.log(2)], atol=1e-12)
    monkeypatch.setattr(pipeline, "GOALS", (*pipeline.GOALS, example.channel_power))
    result = daskmem.separate(toy.run())
    power = result._parts[0].read("channel_power", "TT")
    np.testing.assert_allclose(power[:, 1], hp.anafast(toy.maps[1], lmax=toy.lmax, iter=0), rtol=1e-10)


@pytest.mark.parametrize(
    ("script", "holds"),
    [
        ("arrays_in_memory", lambda stated, real: stated == pytest.approx(real, rel=0.1)),
        ("compare_models", lambda zeroth, first, second: zeroth > 10 * second and first > second),
        ("fit_an_amplitude", lambda amplitude, sigma: abs(amplitude - 1) < 3 * sigma < 0.12),
        ("lazy_pieces", lambda before, after: after < 0.2 * before),
    ],
)
def test_example_scripts(script, holds, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"))
    assert holds(*map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out)))


@pytest.mark.quick
def test_every_key_and_public_name_is_documented():
    for model in (
        daskmem.Run,
        daskmem.Channel,
        daskmem.Component,
        daskmem.Local,
        daskmem.Output,
        daskmem.Solver,
        daskmem.Prior,
        daskmem.Spectra,
        daskmem.Tensors,
    ):
        for key in set(model.model_fields) - {"channels", "components"}:
            assert re.search(rf"`\[?{key}\b", PAGES["run-file.md"]), key
    for name in set(daskmem.__all__) - {"__version__"}:
        assert getattr(daskmem, name) and f"`{name}" in PAGES["library.md"], name


@pytest.mark.quick
def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^#)]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
