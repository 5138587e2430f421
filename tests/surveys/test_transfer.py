"""Channels whose large scales were filtered away."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from joint_toy import DEEP, ELL, LMAX, METHODS, NSIDE, PATCH, JointToy, by_zone
from toy import random_alm, said

import daskmem
from daskmem.api.separation import inspect
from daskmem.base.errors import Findings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SKY = JointToy()
TRANSFER = np.clip((np.arange(LMAX + 1) - 20) / 15, 0, 1)


def filtered(atmosphere):
    """Below the filter each map holds noise of that size, of which the run is not told."""
    rng = np.random.default_rng(1)

    def changes(i):
        alm = SKY.signal[i] * TRANSFER[ELL] + atmosphere * random_alm(rng, LMAX, 3) * (ELL < 20)
        return {"map": hp.alm2map(alm, NSIDE) + SKY.noise[i], "transfer": TRANSFER} if i in DEEP else {}

    return changes


@pytest.mark.parametrize(
    ("method", "inside"), [("local", [0.85, 0.43, 0.43]), ("per mode", 0.38), ("priors", 0.36)]
)
def test_a_filtered_patch_counts_only_where_it_has_signal(method, inside):
    """The atmosphere is 700 times the white noise in power."""
    result = daskmem.separate(SKY.run(changes=filtered(0.3), stokes="IQU", **METHODS[method]))
    alone = daskmem.separate(SKY.run(None, stokes="IQU", **METHODS[method]))
    ratios = by_zone(SKY.error(result)) / by_zone(SKY.error(alone))
    assert np.all(ratios[:, 0] < inside) and np.all(ratios[:, 1:] < [0.95, 1.01])
    assert not any("lack the large scales" in notice for notice in result.notices)
    if method != "priors":
        power, sigma = result.spectrum("cmb")
        assert 0.85 < np.std(((power - SKY.spectra[0]) / sigma)[4:]) < 1.1


@pytest.mark.parametrize(
    ("method", "deep"), [("local", PATCH), ("local", PATCH | True), ("per mode", PATCH | True)]
)
def test_channels_that_were_filtered_alike_with_no_transfer_are_named(method, deep):
    """They predict each other, so each of them passes the test against all the rest."""

    def unstated(i):
        return {"map": filtered(0)(i)["map"]} if i in DEEP else {}

    result = daskmem.separate(SKY.run(deep, unstated, **METHODS[method]))
    blamed = {name for name in result.channels for notice in result.notices if repr(name) in notice}
    assert blamed == {result.channels[i] for i in DEEP} and "`transfer`" in " ".join(result.notices)


def test_on_the_whole_sky_what_is_below_the_filter_hardly_counts():
    """It has 70,000 times the white noise's power. The sum over pixels leaks a little of that."""
    quiet, noisy = (daskmem.separate(SKY.run(np.ones(12, bool), filtered(size))) for size in (0, 3))
    assert np.std(noisy.map("cmb") - quiet.map("cmb")) < 0.02 * quiet.map_error("cmb")


@pytest.mark.parametrize("method", ["local", "per mode"])
def test_filtered_channels_alone_give_the_scales_that_they_have(method):
    run = SKY.run(np.ones(12, bool), filtered(0.3), **METHODS[method])
    result = daskmem.separate(run.replace(channels=run.channels[5:]))
    error = hp.alm2cl(result.alm("cmb") - SKY.alm[0, 0])
    assert not result.alm("cmb")[ELL < 20].any() and np.all(error[25:] < 0.002 * SKY.spectra[0, 25:])
    assert np.isinf(result.spectrum("cmb")[1][2:20]).all()


def read_as(transfer, **keys):
    """The transfer functions that the run's jobs have for a channel."""
    runs = (
        SKY.run(changes=lambda i, own=own: own if i == 5 else {}, stokes="IQU")
        for own in ({"transfer": transfer} | keys, {})
    )
    with_it, without = (inspect(run, None, None, Findings()).jobs for run in runs)
    return [a.windows[2:, 5] / b.windows[2:, 5] for a, b in zip(with_it, without, strict=True)]


@pytest.mark.quick
def test_the_forms_of_a_transfer_function(tmp_path):
    expected = np.where(TRANSFER < 0.1, 0, TRANSFER)[2:]
    (binned := tmp_path / "binned.txt").write_text("# ell  tf\n20 0\n29 0.6\n35 1\n90 1\n")
    np.savetxt(squared := tmp_path / "squared.txt", TRANSFER**2)
    columns = [fits.Column(name, "D", array=own) for name, own in {"TT": TRANSFER, "EE": TRANSFER**0}.items()]
    fits.BinTableHDU.from_columns(columns).writeto(both := tmp_path / "both.fits")
    for given in (TRANSFER, binned, {"file": squared, "squared": True}):
        np.testing.assert_allclose(read_as(given), [expected] * 2, atol=1e-12)
    np.testing.assert_allclose(read_as(both), [expected, expected**0], atol=1e-12)
    np.testing.assert_allclose(read_as(None, polarisation={"transfer": binned}), [expected**0, expected])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("transfer", "words"),
    [
        (100 * TRANSFER, "runs from 0 to 100, but a transfer function lies between 0 and about 1"),
        (0 * TRANSFER, "so the channel has no signal"),
        (np.where(TRANSFER > 0, TRANSFER, np.nan), "all finite"),
        (np.ones((3, 9)), "give one value for each l"),
        (TRANSFER[:30], "ends at l = 29, and is taken to stay at 0.6"),
        ("absent.txt", "absent.txt"),
    ],
)
def test_bad_transfer_functions_are_named(transfer, words):
    message = said(SKY.run(changes=lambda i: {"transfer": transfer} if i == 5 else {}))
    assert words in message and "'40'" in message


def test_the_coupled_solve_refuses_a_filter():
    run = SKY.run(changes=filtered(0), solver={"coupled_iterations": 1}, **METHODS["per mode"])
    assert said(run).startswith("refused") and "transfer" in said(run)
