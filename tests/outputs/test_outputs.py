import json
import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import zarr
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from toy import Toy, save

import daskmem
from daskmem.api.separation import inspect
from daskmem.base.errors import Findings
from daskmem.engine.maker import Maker
from daskmem.engine.plan import format_bytes
from daskmem.engine.products import Draft
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.folder import Folder
from daskmem.io.store.layout import Axis, Layout
from daskmem.stages.budget import local_plan, memory_needed

ODD_NAME = "<img src=x> $é^{ [b]'s & {{7}}"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.links = "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attributes):
        self.links += [value for name, value in attributes if name in ("src", "href")]


def test_files_and_their_headers(tmp_path, command):
    assert command("simulate", "--out", tmp_path / "sky", "--nside", 16)[0] == 0
    status, out, _ = command("check", tmp_path / "sky/run.toml")
    assert status == 0 and all(word in out for word in ("dust_temperature_2", "condition", "memory", "disk"))
    assert command("separate", tmp_path / "sky/run.toml", "--out", tmp_path / "out", "--no-report")[0] == 0
    result = daskmem.Result(tmp_path / "out")
    for name, unit in {
        "cmb": "uK_CMB",
        "dust_temperature_2": "uK_RJ K^2",
        "dust_temperature": "K",
        "tsz": "y",
    }.items():
        pixels, cards = hp.read_map(tmp_path / f"out/maps/{name}.fits", h=True)
        np.testing.assert_array_equal(pixels, result.map(name))
        header = dict(cards)
        assert (header["TUNIT1"], header["ORDERING"], header["COORDSYS"], header["BEAMFWHM"]) == (
            unit,
            "RING",
            "G",
            4.22,
        )
        assert header.get("REFFREQ") == (353 if "dust" in name else None) and result.unit(name) == unit
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "out/spectra/cmb.txt").T, [np.arange(33), *result.spectrum("cmb")], rtol=1e-9
    )
    assert not (tmp_path / "out/report.html").exists() and command("report", tmp_path / "out")[0] == 0
    page = Page(tmp_path / "out/report.html")
    assert (
        "Comparison with the truth" in page.text
        and sum(link.startswith("data:") for link in page.links) == 47
    )


def test_names_stay_text(toy, tmp_path, command):
    tables = toy.tables(tmp_path)
    tables["channel"][0]["name"] = tables["component"][2]["name"] = ODD_NAME
    out = tmp_path / "out [1] *"
    status, printed, _ = command("separate", save(tmp_path, tables), "--out", out)
    assert status == 0 and ODD_NAME in printed
    page = Page(out / "report.html")
    assert ODD_NAME in page.text and all(link.startswith(("data:image/png", "#")) for link in page.links)
    with fits.open(out / "maps" / f"{ODD_NAME}.fits") as hdus:
        hdus.verify("exception")
        assert hdus[1].header["NAME"].encode().decode("unicode_escape") == ODD_NAME


@pytest.mark.quick
def test_zarr_and_healpy_read_the_store_as_it_is(toy, reference):
    store = zarr.open_group(f"{reference.folder}/run.zarr", mode="r")
    assert store.attrs["daskmem_format"] == 1 and store.attrs["run"]["lmax"] == toy.lmax
    assert store["solution/T"].metadata.dimension_names == ("field", "mode")
    np.testing.assert_array_equal(store["maps/30/T"][:], toy.maps[0])
    np.testing.assert_allclose(
        hp.alm2map(hp.almxfl(store["solution/T"][0], toy.beams[-1]), 16),
        reference.map("cmb"),
        rtol=0,
        atol=1e-10,
    )


@given(
    st.integers(1, 9),
    st.integers(1, 30),
    st.integers(1, 5),
    st.integers(1, 12),
    st.sampled_from(["?", "f4", "c16"]),
    st.data(),
)
def test_our_chunks_are_zarrs(tmp_path_factory, rows, columns, row_chunk, column_chunk, dtype, data):
    layout = Layout(np.dtype(dtype), (Axis("row", rows, row_chunk), Axis("column", columns, column_chunk)))
    array = StoredArray(Folder.at(tmp_path_factory.mktemp("store")), layout.grid)
    array.folder.write("zarr.json", json.dumps(layout.metadata()).encode())
    array[:] = values = (np.arange(rows * columns).reshape(rows, columns) % 7).astype(dtype)
    np.testing.assert_array_equal(zarr.open_array(array.folder.address)[:], values)
    options = {
        "compressors": zarr.codecs.Crc32cCodec(),
        "chunk_key_encoding": {"name": "default", "separator": "."},
    }
    options |= {"chunks": layout.grid.chunks, "dimension_names": ["row", "column"]}
    zarr.create_array(theirs := {}, shape=values.shape, dtype=dtype, **options)
    assert layout.metadata() == json.loads(theirs["zarr.json"].to_bytes())
    start = data.draw(st.integers(0, columns - 1))
    selection = (
        data.draw(st.integers(0, rows - 1) | st.just(...)),
        slice(start, data.draw(st.integers(start + 1, columns))),
    )
    np.testing.assert_array_equal(array[selection], values[selection], strict=True)


def test_stages_build_their_graphs_without_writing(toy, tmp_path, monkeypatch):
    begin, built = Maker.begin, []

    def build_first(maker, stage, products, sealed):
        before = set(tmp_path.rglob("*"))
        for product in products:
            draft = Draft(Folder.at(tmp_path / "draft"), maker.plan, None)
            built.extend([stage] * len(product.recipe(draft, *product.inputs).dask))
        assert set(tmp_path.rglob("*")) == before
        return begin(maker, stage, products, sealed)

    monkeypatch.setattr(Maker, "begin", build_first)
    result = daskmem.separate(toy.run(mask=np.arange(3072) > 200), tmp_path, report=False)
    assert set(built) == set(result.seconds) - {"check"} and len(set(built)) > 10


def test_the_plan_follows_the_budget_and_the_disk_estimate_holds(tmp_path):
    run = Toy(64, 128).run(output={"nside": 4096})
    job = inspect(run, 2, None, Findings()).jobs
    assert (
        not local_plan(job, 2, 20e9, True).blocked
        and memory_needed(job, local_plan(job, 8, 6e8, True), True) <= 6e8
    )
    with pytest.raises(daskmem.InputError, match="needs at least") as refusal:
        daskmem.check(run, memory="100MB")
    assert daskmem.check(run, memory=str(refusal.value).split("at least ")[1]) == ()
    assert format_bytes(1.41e9) == "1.5 GB"

    run = run.replace(output={}, mask=np.arange(3072) > 200)
    used = Folder.at(daskmem.separate(run, tmp_path).folder).used_bytes()
    assert used < inspect(run, None, None, Findings()).disk_bytes < 2 * used
    run = run.replace(components=[])
    used = Folder.at(daskmem.separate(run, tmp_path).folder).used_bytes()
    assert used < inspect(run, None, None, Findings()).disk_bytes < 2.3 * used


def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    shutil.copytree(
        Path(daskmem.__file__).parent, tmp_path / "daskmem", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("daskmem/kernels/noise/__pycache__", "home"):
        (tmp_path / name).touch()
    code = (
        "import daskmem, numpy; print(daskmem.__file__, daskmem.mode_weights(numpy.ones(12), 0).compute()[0])"
    )
    environment = {**os.environ, "HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    environment.pop("NUMBA_CACHE_DIR", None)
    out = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    assert out.startswith(str(tmp_path)) and float(out.split()[-1]) == pytest.approx(3 / np.pi, rel=1e-13)
