"""The manual's examples run, its links lead somewhere, and it names every key."""

import ast
import doctest
import inspect
import re
import runpy
import sys
import tomllib
import types

import healpy as hp
import numpy as np
import pytest
import slurm
from toy import ROOT
from tutorials import BLOCK, run_page

import daskmem
from daskmem.io.tables.instrument_files import read_transfer
from daskmem.stages import pipeline

PAGES = {
    path.relative_to(ROOT / "docs").as_posix(): path.read_text(encoding="utf-8")
    for path in sorted(ROOT.glob("docs/**/*.md"))
}
README = (ROOT / "README.md").read_text(encoding="utf-8")


def blocks(text, *languages):
    return [code for language, code in BLOCK.findall(text) if language in languages]


@pytest.mark.parametrize(
    "page", [n for n, text in PAGES.items() if blocks(text, "python", "sh") and n != "contributing.md"]
)
def test_examples_in_the_manual(page, tmp_path, monkeypatch, capsys):
    """The tutorials run at a smaller size, and must save the plots that they show."""
    monkeypatch.chdir(tmp_path)
    text, is_tutorial = PAGES[page], page.startswith("tutorials/")
    variables = run_page(re.sub(r"(NSIDE = |--nside )\d+", r"\g<1>32", text) if is_tutorial else text)
    assert "warning" not in capsys.readouterr().err
    assert (variables.get("result") or daskmem.Result("result")).unconverged == 0
    if is_tutorial:
        assert {plot.name for plot in tmp_path.glob("*.png")} == set(re.findall(r"figures/(\w+.png)", text))
        assert TUTORIALS_SHOW[page.removeprefix("tutorials/")](types.SimpleNamespace(**variables))


TUTORIALS_SHOW = {
    "arrays.md": lambda v: v.error.std() < 0.1 * v.cmb.std(),
    "planck.md": lambda v: 0.6 < v.trusted.mean() < 1,
    "foregrounds.md": lambda v: abs(v.result.fitted["synchrotron.beta"]["value"] + 3.05) < 0.1,
    "tensors.md": lambda v: abs(v.fit["value"] - 0.01) < 3 * v.fit["sigma"] < 0.015,
    "y-map.md": lambda v: np.all(np.diff([own.map_error("tsz") for own in v.results.values()]) > 0),
    "ground-survey.md": lambda v: (
        np.std(v.joint.map("cmb") - v.truth) < 1.05 * np.std(v.alone.map("cmb") - v.truth)
    ),
    "cluster.md": lambda v: np.abs(v.result.map("cmb") - v.here.map("cmb")).max() < 0.01,
}


def test_the_readmes_own_maps(tmp_path, monkeypatch):
    """Its first two blocks install the package, which .ci/run does."""
    monkeypatch.chdir(tmp_path)
    daskmem.simulate("maps", nside=16, sky="realistic")
    variables = run_page(README[README.index("On your own maps") :])
    assert variables["cmb"].shape == variables["trusted"].shape == (3072,)


@pytest.mark.quick
def test_run_files_in_the_manual_are_valid():
    channel = {"name": "a", "map": "a.fits", "frequency_ghz": 100, "fwhm_arcmin": 10}
    for code in blocks("".join(PAGES.values()), "toml"):
        tables = tomllib.loads(code)
        if "sigma0" in tables:  # keys of one channel
            tables = {"channel": [channel | tables]}
        assert daskmem.Run(**{"lmax": 100, "channel": [channel | {"depth": "1 uK_CMB deg"}]} | tables)


@pytest.mark.quick
def test_the_tutorials_slurm_command_writes_a_job_script(capsys):
    (line,) = blocks(PAGES["tutorials/cluster.md"], "text")
    slurm.main([*line.split()[2:], "--host", "127.0.0.1", "--dry-run"])
    assert "#SBATCH -p compute" in capsys.readouterr().out


@pytest.mark.quick
def test_the_table_of_a_transfer_function(tmp_path):
    (table,) = blocks(PAGES["surveys.md"], "text")
    (path := tmp_path / "transfer.txt").write_text(table)
    np.testing.assert_array_equal(read_transfer(path, 150, None, None, 0), [[60, 75, 90], [0, 0.5, 1]])


@pytest.mark.quick
def test_the_page_of_warnings_quotes_real_ones():
    nodes = (node for path in ROOT.glob("daskmem/**/*.py") for node in ast.walk(ast.parse(path.read_bytes())))
    texts = "\n".join(node.value for node in nodes if isinstance(getattr(node, "value", None), str))
    rows = set(re.findall(r"^\| ([^|]+) \|", PAGES["warnings.md"], re.MULTILINE)) - {"it says"}
    assert [row for row in rows if not all(words in texts for words in row.split(", or "))] == []


@pytest.mark.quick
@pytest.mark.parametrize("name", sorted(set(daskmem.__all__) - {"__version__"}))
def test_docstrings_describe_every_argument(name):
    public = getattr(daskmem, name)
    assert re.search(rf":: daskmem\.{name}\b", "".join(PAGES.values()))
    methods = [own for key, own in vars(public).items() if key[0] != "_" and inspect.isfunction(own)]
    for own in [] if name in ("InputError", "Notice") else [public, *methods]:
        arguments = getattr(own, "model_fields", None) or inspect.signature(own).parameters
        for argument in set(arguments) - {"self"}:
            assert re.search(rf"^{argument} : ", inspect.getdoc(own), re.MULTILINE), (own, argument)
    runner = doctest.DocTestRunner()
    assert not any(runner.run(own).failed for own in doctest.DocTestFinder(recurse=False).find(public))


def test_the_law_and_the_stage_for_contributors(toy, monkeypatch):
    monkeypatch.setitem(sys.modules, "example", example := types.ModuleType("example"))
    for code in blocks(PAGES["contributing.md"], "python"):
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
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\((?!https:)([^#)]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
