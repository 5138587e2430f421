"""Whatever changes, a resumed run equals a fresh one."""

import shutil
import typing
import zlib
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import sacc
import zarr
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from pixell import enmap
from toy import Toy, latitude, redone, write

import daskmem
from daskmem.api import checking
from daskmem.engine.keys import key_of
from daskmem.engine.plan import Plan
from daskmem.engine.products import Product
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.folder import Folder
from daskmem.io.store.layout import whole
from daskmem.io.store.reading import Store
from daskmem.run import model, polarisation_keys
from daskmem.run import values as run_values
from daskmem.run.schema import Model

MODELS = [
    cls
    for cls in (vars(model) | vars(polarisation_keys) | vars(run_values)).values()
    if isinstance(cls, type) and Model in cls.__mro__[1:]
]
KEYS = [(cls, key) for cls in MODELS for key in cls.model_fields]
WORDS = [
    "mK_CMB",
    "mK_CMB^2",
    "K_RJ",
    "9 uK_CMB deg",
    "9 uK_CMB",
    "renamed",
    "freefree",
]  # for keys of free text
LATER_KEYS = {
    "splits",
    "knee_ell",
    "knee_slope",
    "noise_spectrum",
    "unbiased",
    "fit",
    "curvature",
    "peak_ghz",
    "width",
}
LATER_KEYS |= {"lines_ghz", "ratios", "responses", "transfer", "car"}
POLARISED_MODELS = polarisation_keys.ChannelPolarisation, polarisation_keys.ComponentPolarisation
BINNED_MODELS = model.Spectra, model.Tensors
POLARISED_KEYS = {"spectra", "tensors", "angles", "stokes", "convention", "mask_p", "depth_p", "polarisation"}
# Their keys reach the stages only as laws, priors and windows, in the same way on any sky.
WHATEVER_THE_CUT = model.Component, run_values.BandpassFile, run_values.BeamFile, run_values.SpectrumRef
LATER_MODELS = run_values.TransferFile, run_values.TemplateFile
CHANGES_NO_NUMBER = {"Run.truth", "FileRef.column"}  # the last is that of a .npy file


def write_inputs(folder, variant):
    """Files whose headers leave everything to the run file. Each has two tables, or two columns."""
    folder.mkdir()
    toy, random = Toy(8, 16, seed=variant), np.random.default_rng(variant)

    def tables(name, make, units=(None, None, None), **cards):
        hdus = [fits.PrimaryHDU()]
        for _ in range(2):
            columns = [fits.Column(f"c{i}", "D", units[i], array=a) for i, a in enumerate(make())]
            hdus.append(fits.BinTableHDU.from_columns(columns, fits.Header(cards)))
        fits.HDUList(hdus).writeto(folder / name)

    def twice(values):
        return [values * random.uniform(0.9, 1, np.shape(values)) for _ in range(2)]

    ell, ghz = np.arange(25.0), np.linspace(25, 35, 9)
    for i in range(4):
        tables(f"sky{i}.fits", partial(twice, toy.maps[i]), NSIDE=8)
        tables(f"noise{i}.fits", partial(twice, toy.variance[i]), NSIDE=8)
    for name, degrees in {"mask": 10, "own_mask": 20}.items():
        write(folder / f"{name}.fits", latitude(8) > degrees + 5 * variant, coord=None)
    tables("sources.fits", lambda: random.uniform(0, 80, (3, 4)))
    tables("beam.fits", lambda: twice(np.exp(-((ell / 20) ** 2))))
    tables("band.fits", lambda: [ghz, *twice(np.ones(9))], ("GHz", None, None))
    grids = (enmap.fullsky_geometry(res=np.radians(own)) for own in (10 - 4 * variant, 5))
    images = [fits.ImageHDU(np.zeros(shape), wcs.to_header()) for shape, wcs in grids]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(folder / "car.fits")
    np.savetxt(folder / "spectrum.txt", np.transpose([ell, *twice(900 / (ell + 1) ** 2)]))
    np.savetxt(folder / "transfer.txt", np.minimum(ell / (5 + variant), 1))
    np.savetxt(folder / "law.txt", np.transpose([[10, 100, 900], *twice(np.array([9, 1, 3.0]))]))
    np.save(folder / "prior.npy", twice(1e-13 / (ell[:, None, None] + 1) ** 2)[0])


def full_run(folder, cut):
    """A run in which every key has a value."""

    def file(name, **keys):
        return {"file": folder / name, "column": 0, "extension": 1, **keys}

    noises = [
        {"variance": file("noise0.fits", ordering="RING", unit="uK_CMB^2")},
        {"inverse_variance": file("noise1.fits"), "ordering": "RING"},
        {"hits": file("noise2.fits", ordering="RING"), "depth": "7 uK_CMB deg"},
        {"hits": file("noise3.fits"), "sigma0": "5 uK_CMB"},
    ]
    channels = [
        {"name": f"c{i}", "map": file(f"sky{i}.fits", ordering="RING"), "unit": "uK_CMB"}
        | {"frequency_ghz": ghz, "fwhm_arcmin": 600, **noise}
        for i, (ghz, noise) in enumerate(zip(Toy.ghz, noises, strict=True))
    ]
    channels[0] |= {"beam": file("beam.fits", squared=False, normalise=False), "fwhm_arcmin": None}
    channels[0] |= {"bandpass": file("band.fits", column=1, weighting="rj")}
    channels[1] |= {"mask": folder / "own_mask.fits"} if cut else {}
    holes = {"catalogue": folder / "sources.fits", "radius_arcmin": 900, "min_flux": 20, "frame": "G"}
    holes |= {"extension": 1, "longitude": 0, "latitude": 1, "flux": 2}
    spectrum = {"file": folder / "spectrum.txt", "column": 1, "form": "C_l", "unit": "uK_CMB^2"}
    components = [
        {"kind": "synchrotron", "name": "radio", "beta": -3, "reference_ghz": 30},
        {"kind": "cmb", "spectrum": spectrum},
        {"kind": "dust", "temperature_k": 19, "expand": {"temperature": 1}},
        {"kind": "tsz", "temperature_kev": 1},
        {"kind": "table", "file": folder / "law.txt", "column": 1, "unit": "uK_RJ", "spectrum": spectrum},
    ]
    return daskmem.Run(
        lmax=16,
        channels=channels,
        components=components,
        mask=[{"file": folder / "mask.fits", "frame": "G"}, holes] if cut else None,
        ordering="RING",
        frame="G",
        fill="zero",
        calibration="given",
        output={"fwhm_arcmin": 700, "nside": 8, "residual_nside": 8},
        solver={"alpha": 4.5, "coupled_iterations": 1, "coupled_tolerance": 0.6},
        prior={"fields": ["tsz"], "covariance": folder / "prior.npy"},
        truth=folder,
    )


def more_keys(run, folder):
    """With those that the coupled solve refuses, and those of the other laws."""
    first, second, third, fourth = run.channels
    noise = {"file": folder / "spectrum.txt", "column": 1, "unit": "uK_CMB^2"}
    halves = [third.map, third.map.replace(column=1)]
    channels = [
        first.replace(knee_ell=10, knee_slope=-1.5),
        second.replace(noise_spectrum=noise),
        third.replace(map=None, splits=halves, depth=None),
        fourth.replace(
            transfer={"file": folder / "beam.fits", "column": 0, "extension": 1, "squared": False}
        ),
    ]
    spectrum = run.components[1].spectrum.replace(unit=None)
    components = [
        {"kind": "synchrotron", "curvature": 0.05, "fit": ["beta"]},
        {"kind": "cmb"},
        {"kind": "spinning_dust", "peak_ghz": 21, "width": 0.5, "spectrum": spectrum},
        {
            "kind": "line",
            "lines_ghz": [29, 31],
            "ratios": [1, 2],
            "responses": {"c2": 3},
            "spectrum": spectrum,
        },
    ]
    output = run.output.replace(car={"file": folder / "car.fits", "extension": 1, "frame": "G"})
    return run.replace(channels=channels, components=components, prior=None, output=output)


def polarised(run, folder):
    """With the keys of Q and U, which are each file's two columns."""

    def both(given):
        return [given.replace(column=column) for column in (0, 0, 1)]

    noise, spectrum = run.channels[0].variance, run.components[1].spectrum
    tables = [
        {
            "variance": noise,
            "knee_ell": 10,
            "knee_slope": -1.5,
            "beam": run.channels[0].beam,
            "convention": "IAU",
            "transfer": folder / "transfer.txt",
        },
        {"inverse_variance": run.channels[1].inverse_variance, "noise_spectrum": spectrum},
        True,
        {"sigma0": "5 uK_CMB", "hits": run.channels[3].hits},
    ]
    channels = [
        c.replace(map=both(c.map), polarisation=own) for c, own in zip(run.channels, tables, strict=True)
    ]
    channels[2] = channels[2].replace(depth_p="7 uK_CMB deg")
    dust = {"beta": 1.5, "temperature_k": 19.0, "fit": ["beta"], "expand": {"temperature": 1}}
    components = [
        {"kind": "cmb", "polarisation": {"spectrum": [spectrum, spectrum.replace(column=2)]}},
        {"kind": "dust", "polarisation": dust},
    ]
    keys = {
        "stokes": "QU",
        "convention": "COSMO",
        "angles": "given",
        "mask_p": folder / "own_mask.fits",
        "prior": None,
    }
    return run.replace(channels=channels, components=components, **keys)


def with_doubts(run):
    dust = {"kind": "dust", "doubt": {"temperature": 2}, "polarisation": {"doubt": {"temperature": 3}}}
    return run.replace(components=[{"kind": "cmb"}, dust], solver={"priors": "local"}, prior=None)


def with_bandpowers(run, folder):
    spectrum = run.components[0].polarisation.spectrum[0]
    theory = {"lensing_spectrum": spectrum, "tensor_spectrum": spectrum.replace(column=2)}
    spectra = {"bins": [2, 9, 16], "mask": folder / "mask.fits"}
    return run.replace(spectra=spectra, tensors={"lmax": 15, **theory}, mask_p=None)


def other_values(value, annotation, key, folder, random):
    """Candidates to put in place of a value, from its type."""
    choices = [c for part in (annotation, *typing.get_args(annotation)) for c in typing.get_args(part)]
    if isinstance(value, bool):
        yield not value
    elif isinstance(value, int):
        yield from (value + 1, value - 1)
    elif isinstance(value, float):
        yield from (
            value * random.uniform(1.02, 1.1),
            value * random.uniform(0.001, 0.01),
            1.6 * value,
            3 * value,
        )
    elif isinstance(value, Path):
        yield folder.with_name("other") / value.name
    elif isinstance(value, str):
        yield from [choice for choice in choices if isinstance(choice, str)] or WORDS
    elif isinstance(value, dict):
        yield {name: order - 1 for name, order in value.items()}
    elif isinstance(value, tuple):
        yield from (value[:-1], value[::-1], ("radio",))
    elif isinstance(value, Model):
        first = next(iter(type(value).model_fields))
        yield from variants(value, type(value), first, folder, random)
    elif key == "fields":
        yield ("dust",)
    else:
        yield from (folder / f"{key}.fits", folder / "mask.fits", 700.0)


def variants(node, cls, key, folder, random):
    """Copies of `node` in which one object of the class `cls` has another value for `key`."""
    if isinstance(node, tuple):
        for i, item in enumerate(node):
            for changed in variants(item, cls, key, folder, random):
                yield (*node[:i], changed, *node[i + 1 :])
    elif isinstance(node, Model):
        options = [(name, new) for name, item in node for new in variants(item, cls, key, folder, random)]
        if type(node) is cls:
            annotation, value = cls.model_fields[key].annotation, getattr(node, key)
            options += [
                (key, new) for new in other_values(value, annotation, key, folder, random) if new != value
            ]
        for name, new in options:
            try:
                yield node.replace(**{name: new})
            except daskmem.InputError:
                continue


def flattened(name, value):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if key not in ("seconds", "reused", "key", "products", "sources", "crc32c"):
                yield from flattened(f"{name}.{key}", item)
    else:
        yield name, value


def everything_in(folder):
    """The files with their headers, and the store's arrays, summaries and description."""
    store = Store.inside(Folder.at(folder))
    found = {"run": store.description()}
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder).as_posix().removeprefix("run.zarr/")
        if name == "bandpowers.fits":
            found[name] = sacc.Sacc.load_fits(str(path)).mean
        elif name.endswith("_car.fits") and path.is_file():
            found[name] = [fits.getdata(path, memmap=False), dict(fits.getheader(path))]
        elif path.suffix == ".fits" and path.is_file():
            pixels, header = fits.getdata(path, header=True, memmap=False)
            pixels = np.array([pixels.field(column) for column in pixels.names])
            found[name] = [np.where(pixels < -1e30, np.nan, pixels), dict(header)]
        elif path.suffix == ".txt" and path.is_file():
            found[name] = [*np.loadtxt(path).T, path.read_text().splitlines()[:3]]
        elif record := store.record(name):
            found[name] = [record.summary, {array: store.array(name, array)[:] for array in record.arrays}]
    return dict(flattened("", found))


everything_at_first = cache(everything_in)  # for folders that no test changes


def differences(found, expected):
    """The names of what differs by more than rounding."""

    def same(a, b):
        if not isinstance(a, np.ndarray | float) or b is None or np.shape(a) != np.shape(b):
            return np.array_equal(a, b)
        size = np.abs(np.nan_to_num(np.asarray(b) * 1.0, posinf=0)).max(initial=0)
        return np.allclose(a, b, rtol=0, atol=1e-5 * size, equal_nan=True)

    return [name for name in found | expected if not same(found.get(name), expected.get(name))]


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """Once for each sky. As a parametrised fixture, pytest would make it again for nearly every key."""

    @cache
    def of(sky):
        folder = tmp_path_factory.mktemp(sky)
        write_inputs(folder / "inputs", 0)
        write_inputs(folder / "other", 1)
        run = full_run(folder / "inputs", sky == "cut")
        daskmem.separate(run, folder / "out", report=False)
        copy = shutil.copytree(folder / "out", folder / "copy")
        assert redone(daskmem.separate(run, copy, report=False)) == []
        return run, folder

    return of


@pytest.mark.parametrize(
    ("sky", "cls", "key"),
    [
        pytest.param(sky, cls, key, id=f"{sky}-{cls.__name__}.{key}")
        for sky in ("full", "cut")
        for cls, key in KEYS
        if sky == "cut" or not (cls is run_values.SourceHoles or (cls, key) == (run_values.MapFile, "frame"))
        if sky == "full"
        or not (cls in POLARISED_MODELS + BINNED_MODELS or key in POLARISED_KEYS)  # those bring their own cut
        if sky == "full" or cls not in WHATEVER_THE_CUT + LATER_MODELS
        if sky == "cut" or key != "coverage"
    ],
)
def test_after_a_change_of_any_key_resumed_equals_fresh(first_run, tmp_path, sky, cls, key):
    run, folder = first_run(sky)
    random = np.random.default_rng(zlib.crc32(key.encode()))
    starts = [run, uncoupled := run.replace(solver=run.solver.replace(coupled_iterations=0))]
    local = (
        run.components[0],
        daskmem.Component(kind="cmb", local=True, deproject=["tsz"]),
        run.components[3],
    )
    starts.append(starts[1].replace(components=local, local={"bands": (5, 10), "zones": 3}))
    starts.append(more_keys(starts[1], folder / "inputs"))
    first = (
        3
        if key in LATER_KEYS or cls in LATER_MODELS
        else 2 * (cls is daskmem.Local or key in ("local", "deproject"))
    )
    if cls in POLARISED_MODELS or key in POLARISED_KEYS:
        starts, first = [polarised(starts[1], folder / "inputs")], 0
    if key == "doubt":
        starts, first = [with_doubts(starts[0] if cls in POLARISED_MODELS else uncoupled)], 0
    if key == "priors":
        starts, first = [with_doubts(uncoupled)], 0
    if cls in BINNED_MODELS or (cls is daskmem.Run and key in ("spectra", "tensors")):
        starts, first = [with_bandpowers(polarised(uncoupled, folder / "inputs"), folder / "inputs")], 0
    for start in starts[first:]:  # no one run can have every key
        earlier = folder / ("out" if start is run else f"start {zlib.crc32(repr(start).encode())}")
        if not earlier.exists():
            daskmem.separate(start, earlier, report=False)
        for number, changed in enumerate(variants(start, cls, key, folder / "inputs", random)):
            try:
                daskmem.separate(changed, fresh := tmp_path / f"fresh{id(start)}_{number}", report=False)
            except daskmem.InputError:
                continue
            expected = everything_in(fresh)
            if (
                f"{cls.__name__}.{key}" in CHANGES_NO_NUMBER
                or (key, run.mask) == ("fill", None)
                or any(".settings." not in n for n in differences(everything_at_first(earlier), expected))
            ):
                shutil.copytree(earlier, tmp_path / "resumed")
                daskmem.separate(changed, tmp_path / "resumed", report=False)
                assert differences(everything_in(tmp_path / "resumed"), expected) == []
                return
    pytest.fail(f"no change of {key} was valid and made a difference; give it a value in full_run")


def module_level(*_):
    pass


@dataclass
class Holder:
    value: object


def test_a_recipe_cannot_be_given_what_no_key_can_follow(tmp_path):
    folder = Folder.at(tmp_path)
    unsealed = StoredArray(folder, whole(ell=3).grid)
    for value in (
        folder,
        Store.inside(folder),
        unsealed,
        unsealed.span,
        object(),
        da.ones(3),
        lambda: 0,
        {1},
    ):
        for wrapped in (value, [Holder({"deep": partial(module_level, value)})]):
            with pytest.raises(TypeError):
                Product("path", module_level, wrapped)
    with pytest.raises(TypeError, match="define it in its module"):
        Product("path", lambda draft: folder)


values = st.recursive(
    st.none() | st.booleans() | st.integers(0, 2) | st.sampled_from([0.0, 1.0, "", "1", "0", b"1"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab"), inner) | inner.map(Holder)
    ),
    max_leaves=4,
)


@given(st.lists(values, min_size=20, max_size=40))
@pytest.mark.quick
def test_keys_are_equal_just_when_values_are(found):
    assert len({key_of(value) for value in found}) == len({repr(value) for value in found})


def test_arrays_are_told_apart_by_every_number_their_shape_and_their_type():
    base = np.zeros((40, 50))
    other = base.copy()
    other[20, 25] = 1e-300  # where repr shows dots
    arrays = [base, other, base.T, base.ravel(), base.view(np.int64), base[:0]]
    assert len({key_of(Holder(array)) for array in arrays}) == len(arrays)
    assert key_of(other) == key_of(np.asfortranarray(other))


def test_an_array_keeps_its_key_however_it_or_the_run_is_chunked(tmp_path, monkeypatch):
    toy = Toy(64, 16)
    keys = {"variance": None, "depth": "9 uK_CMB deg", "hits": 1 / toy.variance[1], "mask": latitude(8) > 9}
    daskmem.separate(toy.run_with(1, **keys), tmp_path, report=False)
    monkeypatch.setattr(checking, "plan_for", lambda *_: Plan(2, 8192, 256, True, 32, 16))
    for sky in (toy.maps[1], da.from_array(toy.maps[1], 999), zarr.array(toy.maps[1], chunks=(5000,))):
        assert redone(daskmem.separate(toy.run_with(1, map=sky, **keys), tmp_path, report=False)) == ["check"]


def test_an_array_that_changes_between_two_readings_is_refused(toy):
    restless = dask.delayed(lambda: np.random.default_rng().normal(size=3072) + toy.maps[1])()
    with pytest.raises(daskmem.InputError, match="other values when it was read again"):
        daskmem.separate(toy.run_with(1, map=da.from_delayed(restless, (3072,), float)))


def test_a_file_that_changes_during_the_run_is_refused_and_not_remembered(toy, tmp_path, monkeypatch):
    run, check_pixels = toy.files(tmp_path), checking.check_pixels
    with monkeypatch.context() as patch, pytest.raises(daskmem.InputError, match=r"sky70\.fits changed"):
        rewrite = partial(write, tmp_path / "sky70.fits", 2 * toy.maps[1], "uK_CMB")
        patch.setattr(checking, "check_pixels", lambda *a: rewrite() and check_pixels(*a))
        daskmem.separate(run, tmp_path / "out", report=False)
    assert "maps" in redone(daskmem.separate(run, tmp_path / "out", report=False))
