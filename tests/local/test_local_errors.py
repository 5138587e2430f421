"""Monte Carlo checks of the local CMB. pipelines/local_errors.py has the long ones."""

import healpy as hp
import local_errors
import numpy as np
import pytest
from toy import Toy, latitude

import daskmem


@pytest.mark.parametrize("mask", [None, latitude(32) > 15])
def test_pulls_where_noise_outweighs_the_cmb(mask):
    pulls = []
    for seed in range(20):
        sky = Toy(32, 64, seed=seed, sigma=40.0)
        result = daskmem.separate(sky.run(components=[], mask=mask, calibration="given"))
        power, sigma = result.spectrum("cmb")
        pulls.append((power - sky.spectra[0])[10:] / sigma[10:])
    assert result.error_spectrum("cmb")[60] > sky.spectra[0, 60]
    assert abs(np.mean(pulls)) < 0.15 and np.std(pulls) == pytest.approx(1, abs=0.09)


def test_the_noise_map_follows_uneven_noise():
    sky, random = Toy(32, 64, sigma=20.0), np.random.default_rng(1)
    result = daskmem.separate(run := sky.run(components=[]))
    draws = [
        local_errors.through_weights(result, run, np.sqrt(sky.variance) * random.normal(size=sky.maps.shape))
        for _ in range(8)
    ]
    real = np.mean([hp.alm2map(alm * sky.beams[-1, sky.ell], 32) ** 2 for alm in draws], axis=0)
    stated = result.error_map("cmb", noise_only=True) ** 2
    quarters = np.array_split(np.argsort(stated), 4)
    assert stated[quarters[3]].mean() > 3 * stated[quarters[0]].mean()
    np.testing.assert_allclose([np.sqrt(stated[q].mean() / real[q].mean()) for q in quarters], 1, atol=0.04)


def test_response_and_errors_on_realistic_skies():
    skies = [local_errors.one_sky(64, 1000 + seed) for seed in range(4)]
    assert np.mean([sky["cross"][48:] for sky in skies]) == pytest.approx(1, abs=0.001)
    noise, real_noise, error, real_error, _ = np.sum([sky["squares"] for sky in skies], axis=0)[:, 3:5]
    np.testing.assert_allclose(np.sqrt(noise / real_noise), 1, atol=0.045)
    assert np.all(np.abs(np.log(error / real_error)) < 2 * np.log([1.5, 1.2]))
