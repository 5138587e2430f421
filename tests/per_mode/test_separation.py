"""Whole runs on the toy sky, against what NumPy and healpy give."""

import dask.array as da
import healpy as hp
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from test_solve import wiener
from toy import FIELDS, Toy, assert_same, direct_sum, latitude, rj_to_cmb

import daskmem
from daskmem.api import checking
from daskmem.engine.plan import Plan
from daskmem.sky.beams import pixel_window

pytestmark = pytest.mark.quick


def diagonal(spectra):
    return spectra.T[:, :, None] * np.eye(len(spectra))


@pytest.mark.parametrize("cut", [-1, 20])
def test_wiener_run_equals_numpy_from_maps_to_maps(toy, cut):
    seen, prior = latitude(toy.nside) > cut, diagonal(toy.spectra)
    prior[:, 1, 2] = prior[:, 2, 1] = 0.8 * np.sqrt(toy.spectra[1] * toy.spectra[2])
    run = toy.run(
        mask=seen, solver={"method": "wiener"}, prior=daskmem.Prior(fields=FIELDS, covariance=prior)
    )
    result = daskmem.separate(run.replace(pixel_window=True, output={"nside": 8, "fwhm_arcmin": 600}))

    data = np.array([hp.map2alm(seen * pixels, toy.lmax, iter=0) for pixels in toy.maps])
    response = toy.response * pixel_window(toy.nside, toy.lmax)[:, None, None]
    expected = wiener(data, direct_sum(seen / toy.variance, toy.lmax), response, prior)
    window = hp.gauss_beam(np.radians(10), toy.lmax) * pixel_window(8, toy.lmax)
    for name, alm in zip(FIELDS, expected, strict=True):
        np.testing.assert_allclose(result.alm(name), alm, rtol=0, atol=3e-10)
        np.testing.assert_allclose(
            result.map(name), hp.alm2map(hp.almxfl(alm, window), 8), rtol=0, atol=2e-10
        )
    residual = data[1] - np.sum(response[toy.ell, 1].T * expected, axis=0)
    np.testing.assert_allclose(result.residual("70"), hp.alm2map(residual, toy.nside), rtol=0, atol=1e-5)


def test_the_lazy_pieces_give_the_runs_answer(toy, reference):
    alm, weights = daskmem.map_to_alm(toy.maps, toy.lmax), daskmem.mode_weights(1 / toy.variance, toy.lmax)
    fields = daskmem.solve_modes(alm, weights, toy.response, reference.prior(), alpha=reference.alpha)
    np.testing.assert_allclose(fields, [reference.alm(name) for name in FIELDS], rtol=0, atol=1e-11)


def test_fitted_priors_do_nearly_as_well_as_true_ones(toy, reference):
    given = daskmem.separate(toy.run(given=True))
    np.testing.assert_allclose(given.prior(), diagonal(toy.spectra), rtol=1e-13)
    for name, limit in zip(FIELDS, (0.05, 0.29, 0.05), strict=True):
        best, fitted = (np.std(result.map(name) - toy.truth(name)) for result in (given, reference))
        assert fitted < 1.04 * best < limit * toy.truth(name).std()
    assert reference.unconverged == 0 and reference.notices == ()


@pytest.fixture(scope="module")
def awkward():
    """A cut, a dipole to fit, and channels of two nsides, one too coarse for lmax."""
    fine = Toy(32, 60)
    coarse = fine.channel(
        0, map=hp.ud_grade(fine.maps[0], 16), variance=hp.ud_grade(fine.variance[0], 16) / 4
    )
    run = fine.run(
        channels=[coarse, *map(fine.channel, (1, 2, 3))], mask=latitude(64) > 12, subtract="dipole"
    )
    run = run.replace(output={"residual_nside": 8}, solver={"coupled_iterations": 1})
    return run, daskmem.separate(run)


@settings(max_examples=6)
@given(
    st.integers(1, 3),
    st.sampled_from([4096, 8192]),
    st.integers(150, 900),
    st.booleans(),
    st.integers(16, 70),
    st.integers(9, 40),
)
def test_chunks_and_workers_change_nothing(awkward, workers, pixels, modes, blocked, rings, orders):
    run, expected = awkward
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checking, "plan_for", lambda *_: Plan(workers, pixels, modes, blocked, rings, orders))
        result = daskmem.separate(run)
    assert zarr.open_array(f"{result.folder}/run.zarr/solution/T").chunks == (1, modes)
    assert_same(result, expected, 1e-10)
    np.testing.assert_allclose(result.residual("143"), expected.residual("143"), rtol=0, atol=1e-6)


@settings(max_examples=6)
@given(
    st.lists(st.sampled_from(["K_CMB", "mK_CMB", "K_RJ", "uK_RJ", "MJy/sr", "Jy/sr"]), min_size=4, max_size=4)
)
def test_units_change_nothing(toy, reference, units):
    channels = []
    for i, (unit, ghz) in enumerate(zip(units, toy.ghz, strict=True)):
        to_rj = 1e-6 / rj_to_cmb(ghz)
        to_flux = to_rj * 2 * 1.380649e-23 * (ghz * 1e9 / 299792458) ** 2 * 1e26
        factor = {
            "K_CMB": 1e-6,
            "mK_CMB": 1e-3,
            "K_RJ": to_rj,
            "uK_RJ": 1e6 * to_rj,
            "MJy/sr": to_flux / 1e6,
            "Jy/sr": to_flux,
        }[unit]
        channels.append(
            toy.channel(i, map=factor * toy.maps[i], variance=factor**2 * toy.variance[i], unit=unit)
        )
    assert_same(daskmem.separate(toy.run(channels=channels)), reference)


def test_the_order_of_components_changes_nothing(toy, reference):
    result = daskmem.separate(toy.run(components=toy.run().components[::-1]))
    np.testing.assert_allclose(result.map("cmb"), reference.map("cmb"), rtol=0, atol=1e-11)


def test_dask_and_zarr_arrays_are_maps_too(toy, reference):
    run = toy.run_with(2, map=da.from_array(toy.maps[2], 500), variance=zarr.array(toy.variance[2]))
    assert_same(daskmem.separate(run), reference)


def test_subtracting_removes_offsets_fitted_on_the_seen_sky(toy):
    seen, x = latitude(toy.nside) > 20, hp.pix2vec(toy.nside, np.arange(toy.maps.shape[1]))[0]
    cleaned = [np.asarray(hp.remove_dipole(np.where(seen, pixels, hp.UNSEEN))) for pixels in toy.maps]
    expected = daskmem.separate(toy.run(channels=[toy.channel(i, map=cleaned[i]) for i in range(4)]))
    run = toy.run_with(1, map=toy.maps[1] + 2000 + 3000 * x).replace(mask=seen, subtract="dipole")
    assert_same(daskmem.separate(run), expected, 3e-11)


def test_smoothing_a_map_and_saying_so_changes_little():
    toy = Toy(32, 48, uneven=False)
    extra = hp.gauss_beam(np.radians(5), toy.lmax) / toy.beams[1]
    smoothed = hp.alm2map(hp.almxfl(hp.map2alm(toy.maps[1], toy.lmax), extra), toy.nside)
    result, expected = (
        daskmem.separate(toy.run_with(1, map=smoothed, smoothed_to_arcmin=300)),
        daskmem.separate(toy.run()),
    )
    np.testing.assert_allclose(result.weights("70"), expected.weights("70") / extra[toy.ell] ** 2, rtol=1e-12)
    assert np.std(result.map("cmb") - expected.map("cmb")) < 0.04 * expected.map_error("cmb")


def test_channels_may_differ_in_nside():
    toy = Toy(32, 60, uneven=False)
    noise = np.random.default_rng(9).normal(size=12 * 16**2) * 1.5
    coarse = toy.run_with(0, map=hp.alm2map(toy.signal[0], 16) + noise, variance=np.full(len(noise), 1.5**2))
    result = daskmem.separate(coarse)
    assert result.nside == 32 and not result.weights("30")[toy.ell > 47].any()
    assert np.std(result.map("cmb") - toy.truth("cmb")) < 1.08 * result.map_error("cmb")


def test_a_hole_in_one_channel_is_cut_from_all_and_announced(toy):
    seen = hp.pix2vec(toy.nside, np.arange(toy.maps.shape[1]))[0] < 0.9
    with pytest.warns(daskmem.Notice, match="different cuts"):
        result = daskmem.separate(toy.run_with(3, map=np.where(seen, toy.maps[3], np.nan)))
    assert_same(result, daskmem.separate(toy.run(mask=seen)))
    assert np.array_equal(hp.read_map(f"{result.folder}/mask.fits"), seen)


def test_a_beam_that_ends_early_has_no_weight_beyond(toy):
    with pytest.warns(daskmem.Notice, match="ends at l = 19"):
        result = daskmem.separate(
            toy.run_with(1, fwhm_arcmin=None, beam=toy.beams[1, :20]).replace(
                components=toy.run(True).components, solver={"alpha": 4}
            )
        )
    without = daskmem.separate(
        toy.run(True, channels=[toy.channel(i) for i in (0, 2, 3)], solver={"alpha": 4})
    )
    np.testing.assert_allclose(
        result.alm("cmb")[toy.ell >= 20], without.alm("cmb")[toy.ell >= 20], rtol=0, atol=1e-12
    )


def test_a_bright_mean_does_not_leak_into_cut_sky_spectra(toy):
    run = toy.run(mask=np.arange(3072) < 1800)
    offset = [toy.channel(i, map=toy.maps[i] + 500 * toy.mixing[i, 2]) for i in range(4)]
    result, expected = daskmem.separate(run.replace(channels=offset)), daskmem.separate(run)
    np.testing.assert_allclose(result.spectrum("dust")[0][2:], expected.spectrum("dust")[0][2:], rtol=1e-11)
    assert result.notices == ()


def test_alpha_does_not_grow_as_the_sky_shrinks():
    run = Toy(32, 64).run(given=True)
    assert daskmem.separate(run.replace(mask=np.arange(12288) < 2000)).alpha == pytest.approx(4, rel=0.15)


def test_chi2_warns_of_a_wrong_model(toy):
    *others, dust = toy.run().components
    with pytest.warns(daskmem.Notice, match=r"chi\^2 is .* times what is expected"):
        daskmem.separate(toy.run(components=[*others, dust.replace(beta=0.3)]))


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_slip_in_the_noise_unit_is_noticed(toy, factor):
    (notice,) = daskmem.check(toy.run_with(1, variance=toy.variance[1] * factor))
    assert "'70'" in notice and "stated noise" in notice
