"""Bandpowers, their windows and their covariance, against healpy and against many skies."""

import bandpowers as pipeline
import healpy as hp
import numpy as np
import pytest
import sacc
from forecast_r import fit_r, simulated_run
from hypothesis import given
from hypothesis import strategies as st
from polar_toy import PolarToy
from toy import FIELDS, Toy, latitude, random_alm, redone, said, write

import daskmem
from daskmem.api import checking
from daskmem.engine.plan import Plan
from daskmem.kernels.spectra.bandpowers import default_edges
from daskmem.kernels.spectra.geometry import PAIRS, simulated_scatter

EDGES = [2, 8, 16, 28]


def binned(spectrum):
    return np.add.reduceat(spectrum[: EDGES[-1]], EDGES[:-1]) / np.diff(EDGES)


def apodised(nside, start=15, width=30):
    return np.sin(np.pi / 2 * np.clip((latitude(nside) - start) / width, 0, 1)) ** 4


@pytest.fixture(scope="module")
def sky():
    return PolarToy(16, 32)


@pytest.fixture(scope="module")
def with_channels(sky, tmp_path_factory):
    run = sky.run("IQU", spectra={"bins": EDGES, "channels": True})
    return daskmem.separate(run, tmp_path_factory.mktemp("out"), report=False)


@pytest.mark.quick
def test_on_the_whole_sky_the_channels_are_healpys_spectra_less_the_noise(sky, with_channels):
    alm = [hp.map2alm(own, lmax=32, iter=0) for own in sky.maps]
    beams = [[sky.toy.beams[i], sky.beams[i], sky.beams[i]] for i in range(4)]
    for i, j, pair in (
        (0, 3, "TT"),
        (1, 2, "TE"),
        (2, 1, "EB"),
        (1, 2, "EB"),
        (3, 0, "BB"),
        (1, 1, "TT"),
        (2, 2, "BB"),
    ):
        x, y = map("TEB".index, pair)
        variance = sky.covariance[i, [0, 2]] if x else sky.toy.variance[i]
        noise = variance.mean() * hp.nside2pixarea(16) * (i == j)
        expected = binned((hp.alm2cl(alm[i][x], alm[j][y]) - noise) / beams[i][x] / beams[j][y])
        found = with_channels.bandpowers(sky.toy.names[i], pair, sky.toy.names[j])
        np.testing.assert_allclose(found.values, expected, rtol=1e-9)
        np.testing.assert_allclose(found.windows[1], (np.arange(33) // 8 == 1) / 8, atol=1e-14)


@pytest.mark.quick
def test_a_models_fields_have_their_own_power(sky, with_channels):
    for row, name in enumerate(FIELDS):
        for pair, alm in {"TT": sky.toy.alm[row], "BB": sky.alm[row, 1]}.items():
            found = with_channels.bandpowers(name, pair)
            assert np.all(np.abs(found.values - binned(hp.alm2cl(alm))) < 0.9 * found.sigma), (name, pair)


@pytest.mark.quick
def test_the_sacc_file_holds_what_the_result_gives(with_channels):
    file = sacc.Sacc.load_fits(f"{with_channels.folder}/bandpowers.fits")
    assert set(file.tracers) == {*FIELDS, *with_channels.channels} and file.tracers["143"].nu == [143]
    assert file.get_data_types() == ["cl_00", "cl_0e", "cl_0b", "cl_ee", "cl_eb", "cl_bb"]
    rows = np.concatenate([file.indices(kind, ("30", "353")) for kind in ("cl_0e", "cl_bb")])
    found = with_channels.bandpowers("30", ["TE", "BB"], "353")
    np.testing.assert_array_equal(file.mean[rows], found.values)
    np.testing.assert_array_equal(file.covariance.covmat[np.ix_(rows, rows)], found.covariance)
    np.testing.assert_array_equal(file.get_bandpower_windows(rows[:3]).weight.T, found.windows[:3])
    rms = np.sqrt(np.diag(file.covariance.covmat))
    assert np.linalg.eigvalsh(file.covariance.covmat / np.outer(rms, rms))[0] > -1e-12


def test_the_covariance_of_two_channels_is_knoxs():
    toy = Toy(16, 32, sigma=30, uneven=False)
    power = daskmem.theory_spectrum(32)
    alm = random_alm(random := np.random.default_rng(1), 32) * np.sqrt(power)[toy.ell]
    maps = [hp.alm2map(alm * beam[toy.ell], 16) + 30 * random.normal(size=3072) for beam in toy.beams[:2]]
    keys = {
        "channels": [toy.channel(i, map=own) for i, own in enumerate(maps)],
        "components": [{"kind": "cmb"}],
    }
    result = daskmem.separate(toy.run(spectra={"bins": EDGES, "channels": True}, **keys))
    first, second = power + 900 * hp.nside2pixarea(16) / toy.beams[:2] ** 2
    knox = binned((first * second + power**2) / (2 * np.arange(33) + 1)) / np.diff(EDGES)
    np.testing.assert_allclose(
        result.bandpowers("30", "TT", "70").covariance, np.diag(knox), rtol=0.05, atol=1e-9
    )


@pytest.mark.parametrize("pair", ["TT", "EE"])
def test_windows_are_the_sums_over_every_masked_harmonic(sky, pair):
    mask, spin, ell = apodised(16), pair == "EE", hp.Alm.getlm(32)[0]
    run = sky.run("QU") if spin else sky.toy.run()
    found = daskmem.separate(run.replace(spectra={"bins": EDGES, "mask": mask, "channels": True})).bandpowers(
        "70", pair
    )
    seen = np.zeros((33, 33))
    for mode in np.flatnonzero(ell >= 2 * spin):
        alm = np.zeros((3, len(ell)), complex)
        alm[int(spin), mode] = 1  # by the mask's symmetry, the imaginary part gives the same
        seen[ell[mode]] += hp.anafast(mask * hp.alm2map(alm, 16), lmax=32, iter=0)[int(spin)]
    beam = (sky.beams if spin else sky.toy.beams)[1] ** 2
    rows = np.array([binned(own / beam) for own in seen]).T * beam
    expected = np.linalg.solve(np.array([binned(row) * np.diff(EDGES) for row in rows]), rows)
    np.testing.assert_allclose(found.windows, expected, atol=0.002 * expected.max())


def test_the_simulated_scatter_of_the_whole_sky_is_one_over_the_modes():
    taper, flat = np.sqrt(4 * np.pi) * (np.arange(153) == 0) + 0j, 1.0 * (np.arange(17) > 1)
    scatter = simulated_scatter(taper, dict.fromkeys("TEB", flat), 17)[:, 2:, 2:]
    modes = np.sqrt(2 * np.arange(2, 17) + 1)
    np.testing.assert_allclose(
        scatter * np.outer(modes, modes), np.broadcast_to(np.eye(15), scatter.shape), atol=0.1
    )


@pytest.mark.parametrize("region", ["Galactic cut", "patch"])
def test_chi2_against_the_windowed_theory(region):
    """Half of the skies have splits. The bounds are three times what so few allow."""
    low, every = np.mean([pipeline.chi2_of_one(region, 32, False, seed)[-1] for seed in range(10)], axis=0)
    assert every == pytest.approx(1, abs=0.25) and low == pytest.approx(
        1, abs=0.35 if region != "patch" else 0.55
    )


def test_splits_take_out_a_noise_that_is_misstated_by_too_little_to_see():
    run = pipeline.cmb_run("Galactic cut", 16, 0, splits=True)
    run = run.replace(channels=run.channels[:1], spectra={"bins": EDGES, "channels": True})
    (channel,), found = run.channels, []
    for own in (channel, channel.replace(map=np.mean(channel.splits, axis=0), splits=None)):
        results = (
            daskmem.separate(run.replace(channels=[own.replace(variance=f * own.variance)]))
            for f in (1, 1.04)
        )
        found.append(np.subtract(*(result.bandpowers("90", "BB").values for result in results)))
    noise = np.radians(pipeline.DEPTH / 60) ** 2
    assert np.abs(found[0]).max() < 1e-9 * noise and 0.04 * noise < found[1][-1] < 0.06 * noise


def test_an_apodised_mask_is_used_as_it_is_and_any_other_is_softened(toy, tmp_path):
    def used(given, **keys):
        daskmem.separate(toy.run(spectra={"mask": given}, **keys), tmp_path / "out", report=False)
        return hp.read_map(tmp_path / "out/analysis_mask.fits")

    np.testing.assert_array_equal(used(write(tmp_path / "mask.fits", apodised(16))), apodised(16))
    np.testing.assert_array_equal(used(apodised(16), mask=latitude(16) > 10), apodised(16))
    for softened in (used(0.5 * (latitude(16) > 30)), used(apodised(16), mask=latitude(16) > 30)):
        assert (
            not softened[latitude(16) <= 30].any()
            and softened[latitude(16) < 33].max() < 0.15 < 0.9 < softened.max()
        )


def test_what_lies_outside_the_analysis_mask_stays_out(toy):
    bright = toy.maps[2] + 1e4 * (latitude(16) < 10)
    runs = (
        toy.run(
            given=True,
            components=[{"kind": "cmb"}],
            channels=[toy.channel(2, map=m)],
            spectra={"mask": apodised(16)},
        )
        for m in (toy.maps[2], bright)
    )
    np.testing.assert_allclose(*(daskmem.separate(run).bandpowers("cmb").values for run in runs), rtol=1e-9)


def test_a_mask_too_sharp_for_pure_b_is_warned_of():
    run = pipeline.cmb_run("full sky", 32, 0).replace(stokes="QU", spectra={"mask": apodised(32, 20, 3)})
    noisy = run.replace(mask=latitude(32) > 20)
    assert "E leaks into B" in " ".join(daskmem.separate(noisy).notices)
    assert not daskmem.separate(noisy.replace(spectra={"mask": apodised(32, 20, 30)})).notices


def test_chunks_change_nothing_and_new_bins_redo_only_the_bandpowers(sky, tmp_path, monkeypatch):
    components = [{"kind": "cmb", "local": True}, {"kind": "dust"}]
    run = sky.run(
        "IQU",
        components=components,
        mask=latitude(16) > 10,
        spectra={"mask": write(tmp_path / "m.fits", latitude(16) > 20)},
    )
    daskmem.separate(run, tmp_path / "out", report=False)
    run = run.replace(spectra=run.spectra.replace(bins=EDGES))
    resumed = daskmem.separate(run, tmp_path / "out", report=False)
    assert set(redone(resumed)) - {"check"} == {"bandpowers", "files"}
    monkeypatch.setattr(checking, "plan_for", lambda *_: Plan(2, 4096, 256, True, 32, 16))
    blocked = daskmem.separate(run)
    for name in ("cmb", "dust"):
        found, expected = (result.bandpowers(name, PAIRS) for result in (blocked, resumed))
        assert np.abs((found.values - expected.values) / expected.sigma).max() < 1e-3
        np.testing.assert_allclose(found.sigma, expected.sigma, rtol=1e-3)
    daskmem.separate(run.replace(spectra=None), tmp_path / "out", report=False)
    assert not list(tmp_path.glob("out/[ab]*.fits"))


def test_a_cleaned_bb_claims_no_tensors_on_a_realistic_sky():
    """Without the leftover in its errors, this sky's lowest bands stand many sigma above lensing."""
    result = daskmem.separate(simulated_run("litebird", "plain", 0, 0).replace(tensors=None, spectra={}))
    (r,), sigma = fit_r(np.array([result.spectrum("cmb", "BB")]), 2)
    found, lensing = result.bandpowers("cmb", "BB"), daskmem.theory_spectrum(128, "BB")
    assert result.spectrum("cmb", "BB")[0][2:13].mean() > 3 * lensing[2:13].mean()
    assert r < 2.5 * sigma and np.max((found.values - found.windows @ lensing) / found.sigma) < 2.5
    assert np.median(found.sigma[-5:] / found.values[-5:]) < 0.1


def test_names_stay_text_and_dead_bands_are_left_out(toy, tmp_path):
    channels = [toy.channel(0, name="K 'ü' %", fwhm_arcmin=1800), *map(toy.channel, (1, 2, 3))]
    run = toy.run(channels=channels, spectra={"bins": EDGES, "channels": True})
    result = daskmem.separate(run, tmp_path, report=False)
    assert all(
        np.isfinite(result.bandpowers(name).covariance).all() for name in result.channels + result.fields
    )
    assert result.bandpowers("K 'ü' %", "TT", "70").edges.tolist() == [[2, 8], [8, 16]]
    assert (
        len(
            sacc.Sacc.load_fits(str(tmp_path / "bandpowers.fits")).indices(
                "cl_00", ("K %27%C3%BC%27 %25", "70")
            )
        )
        == 2
    )


@given(st.integers(2, 8000), st.floats(0.005, 1))
def test_the_default_bands_rise_and_are_not_too_many(lmax, fraction):
    edges = default_edges(lmax, fraction)
    assert (
        edges[0] == 2
        and np.all(np.diff(edges) > 0)
        and 0.7 * lmax < edges[-1] <= lmax + 1
        and len(edges) < 90
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"spectra": {"bins": [2, 40]}}, "the last edge is 33 at most"),
        ({"spectra": {"mask": "nowhere.fits"}}, "nowhere.fits"),
        (
            {"spectra": {"channels": True}, "components": [{"kind": "cmb", "name": "70"}]},
            "both a field and a channel",
        ),
        ({"tensors": {}}, 'set stokes = "QU"'),
    ],
)
def test_what_is_refused(toy, keys, message):
    assert message in said(toy.run(**keys))


def test_what_cannot_be_measured_or_read_is_explained(toy, reference, with_channels):
    for call, message in (
        (lambda: daskmem.Spectra(bins=[10, 5]), "rising multipoles"),
        (lambda: daskmem.separate(toy.run(spectra={"mask": np.zeros(3072)})), "zero everywhere"),
        (
            lambda: daskmem.separate(toy.run(mask=latitude(16) > 40, spectra={"mask": latitude(16) < 30})),
            "no pixel lies inside the analysis mask",
        ),
        (lambda: reference.bandpowers("cmb"), r"add a \[spectra\] table"),
        (lambda: with_channels.bandpowers("cmb", "TT", "dust"), "no bandpowers of cmb and dust"),
        (with_channels.r_posterior, r"add a \[tensors\] table"),
        (lambda: daskmem.theory_spectrum(100, "QQ"), "must be one of"),
    ):
        with pytest.raises(daskmem.InputError, match=message):
            call()
    large = PolarToy(32, 90).run("IQU", spectra={"bins": range(2, 90), "channels": True})
    with pytest.raises(daskmem.InputError, match=r"fewer \[spectra\] bins"):
        daskmem.check(large, memory="1GB")


def test_a_mask_or_bands_too_small_to_use_are_named(sky):
    with pytest.raises(daskmem.InputError, match="too small to be apodised"):
        daskmem.separate(sky.run(spectra={"mask": np.arange(3072) == 1000}))
    with pytest.raises(daskmem.InputError, match="every beam has died out"):
        channels = [sky.toy.channel(i, fwhm_arcmin=1800) for i in range(4)]
        daskmem.separate(sky.toy.run(channels=channels, components=[], spectra={"bins": [28, 32]}))
    patch = np.arange(3072) < 300
    assert "at least 7 wide" in " ".join(
        daskmem.separate(sky.toy.run(spectra={"mask": patch, "bins": [10, 14, 30]})).notices
    )
