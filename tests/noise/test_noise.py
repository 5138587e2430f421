"""Coloured noise, and splits."""

from functools import partial

import healpy as hp
import noise as pipeline
import numpy as np
import pytest
from toy import Toy, assert_same, latitude, random_alm, said, write

import daskmem
from daskmem.api import checking
from daskmem.engine.plan import Plan
from daskmem.kernels.noise.realisation import smooth_spectrum

ELL = np.arange(65)
SHAPE = 1 + (np.maximum(ELL, 1) / 30) ** -2.0
KNEE = {"knee_ell": 30, "knee_slope": -2}
AREA = hp.nside2pixarea(32)


class Halves(Toy):
    """With a knee, and a second draw of the noise for the splits' half-difference."""

    def __init__(self, seed=0):
        super().__init__(32, 64, seed)
        rng = np.random.default_rng([seed, 1])

        def red():
            return np.array(
                [
                    hp.alm2map(hp.almxfl(random_alm(rng, 64), np.sqrt(AREA * (SHAPE - 1))), 32)
                    for _ in range(4)
                ]
            )

        self.maps = self.maps + np.sqrt(self.variance) * red()
        self.differences = np.sqrt(self.variance) * (red() + rng.normal(size=self.maps.shape))

    def split(self, i, **changes):
        halves = [self.maps[i] + sign * self.differences[i] for sign in (1, -1)]
        return self.channel(i, **{"map": None, "splits": halves, **changes})

    def run_of(self, channel, **changes):
        return self.run(channels=[channel(i) for i in range(4)], **changes)


@pytest.fixture(scope="module")
def sky():
    return Halves()


@pytest.fixture(scope="module")
def with_keys(sky):
    return daskmem.separate(sky.run_of(lambda i: sky.channel(i, **KNEE)))


@pytest.mark.quick
def test_a_knee_enters_the_weights_and_chi2(sky, with_keys):
    white = daskmem.separate(sky.run())
    np.testing.assert_allclose(with_keys.weights("70"), white.weights("70") / SHAPE[sky.ell], rtol=1e-13)
    assert with_keys.notices == () and "chi^2" in white.notices[0]
    found, expected = with_keys.chi2()
    assert found[2:20].mean() == pytest.approx(expected[2:20].mean(), rel=0.12)


def test_a_noise_spectrum_with_any_pattern(sky, with_keys, tmp_path):
    def channel(i):
        power = AREA * sky.variance[i].mean() * SHAPE
        np.savetxt(
            tmp_path / "nl.txt",
            np.c_[ELL, 1e-6 * AREA * sky.variance[0].mean() * SHAPE],
            header="l N_l [mK^2]",
        )
        keys = [
            {"noise_spectrum": tmp_path / "nl.txt"},
            {"variance": None, "hits": 7 / sky.variance[1]},
            {"variance": 9 * sky.variance[2]},
            {},
        ]
        return sky.channel(i, **{"noise_spectrum": power, **keys[i]})

    assert_same(daskmem.separate(sky.run_of(channel)), with_keys)


@pytest.mark.quick
def test_splits_whose_keys_are_right_give_the_maps_of_their_mean(sky, with_keys):
    result = daskmem.separate(sky.run_of(lambda i: sky.split(i, **KNEE)))
    np.testing.assert_allclose(result.map("cmb"), with_keys.map("cmb"), rtol=0, atol=2e-11)
    assert result.notices == ()


@pytest.mark.quick
def test_splits_alone_give_the_noises_spectrum_and_pattern(sky, with_keys):
    result = daskmem.separate(sky.run_of(lambda i: sky.split(i, variance=None)))
    for i, name in enumerate(sky.names):
        ratio = result._parts[0].read("model", "noise")[:, i] / (AREA * sky.variance[i].mean() * SHAPE)
        assert np.abs(np.log(ratio[10:])).max() < 0.25 and np.abs(np.log(ratio[2:])).max() < 0.8
        pattern = -np.log(result._parts[0].read(f"split_variance/{name}", "inverse_variance"))
        assert np.corrcoef(pattern, np.log(sky.variance[i]))[0, 1] > 0.9
    assert (
        result.map_error("cmb") == pytest.approx(with_keys.map_error("cmb"), rel=0.06)
        and result.notices == ()
    )


def test_even_noise_gets_no_pattern_to_speak_of(sky):
    difference = 3 * np.random.default_rng(0).normal(size=12288)
    channel = sky.channel(1, map=None, variance=None, splits=[sky.maps[1] + s * difference for s in (1, -1)])
    result = daskmem.separate(sky.run(channels=[channel], components=[{"kind": "cmb"}]))
    variance = 1 / result._parts[0].read("split_variance/70", "inverse_variance")
    assert variance.mean() == pytest.approx(9, rel=0.04) and variance.std() < 0.07 * 9


@pytest.mark.parametrize(
    "keys", [{}, {"mask": latitude(32) > 15}, {"components": []}], ids=["model", "cut", "local"]
)
def test_spectra_from_splits_do_not_follow_the_stated_noise(keys, monkeypatch):
    """Noise is made the larger part at high l, and the check of the keys is turned off."""
    monkeypatch.setattr("daskmem.stages.noise.splits.worst_mismatch", lambda *_: None)
    sky, rng = Halves(), np.random.default_rng(1)
    sky.differences, sky.maps = (
        a + 70 * rng.normal(size=sky.maps.shape) for a in (sky.differences, sky.maps)
    )

    def shift(channel):
        (right, sigma), (wrong, _) = (
            daskmem.separate(
                sky.run_of(partial(channel, variance=np.full(12288, k * 70.0**2)), **keys)
            ).spectrum("cmb")
            for k in (1, 0.5)
        )
        return np.mean(((wrong - right) / sigma)[35:])

    assert abs(shift(sky.split)) < 0.1 and shift(sky.channel) > 1.5


def test_wrong_keys_are_named_and_overruled(sky, with_keys):
    result = daskmem.separate(
        sky.run_of(lambda i: sky.split(i, variance=(1 + (i == 1)) * sky.variance[i], **KNEE))
    )
    (notice,) = result.notices
    assert notice.startswith("channel '70': its splits show 0.") and "at l = 2 to 64" in notice
    assert result.map_error("cmb") == pytest.approx(with_keys.map_error("cmb"), rel=0.04)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"components": []},
        {"components": [{"kind": "cmb", "local": True}, {"kind": "dust"}], "mask": latitude(32) > 15},
    ],
    ids=["model", "local", "both, cut"],
)
def test_the_half_difference_is_that_of_the_two_halves_fields(sky, tmp_path, monkeypatch, keys):
    run = sky.run_of(lambda i: sky.split(i, variance=None) if i else sky.channel(0, **KNEE), **keys)
    result = daskmem.separate(run, tmp_path, report=keys == {})
    differences = sky.differences * [[0], [1], [1], [1]]
    rounding = 1e-5 if result.local else 1e-11  # band maps are in single precision
    first, second = daskmem.apply(
        result, [dict(zip(sky.names, sky.maps + s * differences, strict=True)) for s in (1, -1)]
    )
    for name in result.fields:
        expected = (first.map(name) - second.map(name)) / 2
        np.testing.assert_allclose(
            hp.read_map(tmp_path / f"half_differences/{name}.fits"),
            expected,
            rtol=0,
            atol=rounding * expected.std(),
        )
    monkeypatch.setattr(checking, "plan_for", lambda *_: Plan(2, 4096, 300, True, 24, 11))
    assert_same(chunked := daskmem.separate(run), result, rounding)
    np.testing.assert_allclose(
        chunked.half_difference("cmb"), result.half_difference("cmb"), rtol=0, atol=10 * rounding
    )


@pytest.mark.parametrize("keys", [{}, {"components": []}], ids=["model", "local"])
def test_splits_that_differ_in_zero_level_and_dipole_give_the_same_spectrum(sky, keys):
    def spectrum(size):
        offset = size * (1 + hp.pix2vec(32, np.arange(12288))[0]) * [[1], [-1]]
        run = sky.run_of(lambda i: sky.split(i, variance=None, splits=sky.split(i).splits + (i + 1) * offset))
        return daskmem.separate(run.replace(mask=latitude(32) > 15, **keys)).spectrum("cmb")

    (power, sigma), shifted = spectrum(0), spectrum(30)[0]
    assert np.abs((shifted - power)[2:] / sigma[2:]).max() < (0.02 if keys else 0.001)


def test_the_coupled_solve_refuses_a_variance_that_the_splits_contradict(sky):
    with pytest.raises(daskmem.InputError, match=r"'30': its splits show .* but coupled_iterations needs"):
        daskmem.separate(sky.run_of(sky.split, solver={"coupled_iterations": 1}))


def test_a_hole_in_one_split_is_cut(sky):
    first, second = sky.split(1).splits
    run = sky.run_with(1, map=None, splits=[first, second * (latitude(32) > 15)])
    assert "3200 pixels of the array are exactly zero" in said(run)


def test_what_is_refused(sky, tmp_path):
    coarse = write(tmp_path / "coarse.fits", hp.ud_grade(sky.maps[1], 16), "uK_CMB")
    coupled = {"solver": {"coupled_iterations": 1}}
    cases = {
        "the same map": sky.run_with(1, map=None, splits=[sky.maps[1]] * 2),
        "they must agree": sky.run_with(1, map=None, splits=[sky.maps[1], coarse]),
        "channels 70 have coloured noise": sky.run_with(1, **KNEE).replace(**coupled),
        "leave their noise to their splits": sky.run_of(lambda i: sky.split(i, variance=None), **coupled),
        "to 64; it has the shape (30,)": sky.run_with(1, noise_spectrum=np.ones(30)),
        "is 0 at l = 40": sky.run_with(1, noise_spectrum=1.0 * (ELL < 40)),
    }
    for message, run in cases.items():
        assert "refused" in (found := said(run)) and message in found
    for message, keys in {
        "exactly one of map, splits": {"splits": sky.maps[:2]},
        "should be two maps": {"map": None, "splits": "half.fits"},
        "it has only knee_ell": {"knee_ell": 10},
        "leave out depth": {"variance": None, "depth": "1 uK_CMB deg", "noise_spectrum": SHAPE},
    }.items():
        with pytest.raises(daskmem.InputError, match=message):
            sky.channel(1, **keys)


def test_a_smooth_spectrum_is_unbiased():
    ell, rng = np.arange(301), np.random.default_rng(0)
    truth = (1 + (np.maximum(ell, 1) / 40) ** -3.0) * np.exp(-((ell / 150) ** 2))
    found = [
        smooth_spectrum(truth * rng.chisquare(2 * ell + 1) / (2 * ell + 1), 2 * ell + 1) for _ in range(60)
    ]
    assert np.abs(np.mean(found, axis=0) / truth - 1)[5:].max() < 0.06


def test_the_simulators_noise(tmp_path):
    run = daskmem.simulate(tmp_path, nside=32, noise="uniform", knee_ell=30, knee_slope=-2, splits=True)
    ratios = []
    for channel in run.channels:
        first, second, variance = (hp.read_map(given.file) for given in (*channel.splits, channel.variance))
        ratios.append(hp.anafast((first - second) / 2, lmax=64) / (AREA * variance.mean() * SHAPE))
    assert np.abs(np.mean(ratios, axis=0)[2:62].reshape(4, -1).mean(axis=1) - 1).max() < 0.06
    assert daskmem.separate(run).notices == ()


def test_errors_and_pulls_with_a_knee():
    noises = ["keys", "splits alone", "splits, keys 30% off"]
    skies = [pipeline.one_sky(seed, 16, False, noises, 0) for seed in range(8)]
    for name in noises:
        stated, real, mean, width = pipeline.summary(skies, name)
        assert stated == pytest.approx(real, rel=0.15) and abs(mean) < 0.2 and abs(width - 1) < 0.15


@pytest.mark.parametrize("sigmas", [(1, 1, 1), (1, 2, 1, 3), (1,) * 8])
def test_more_than_two_splits(sigmas):
    """Their difference must hold as much noise as their mean, and no sky."""
    sky, random = Toy(16, 32, sigma=1e-9), np.random.default_rng(0)
    noise = 20 * np.array(sigmas)[:, None] * random.normal(size=(4, len(sigmas), sky.maps.shape[1]))
    channels = [sky.channel(i, map=None, variance=None, splits=sky.maps[i] + noise[i]) for i in range(4)]
    result = daskmem.separate(sky.run(channels=channels))
    mean, difference = (result._parts[0].read("maps/70", name) for name in ("T", "half_difference"))
    np.testing.assert_allclose(mean, sky.maps[1] + noise[1].mean(axis=0))
    assert np.std(difference) == pytest.approx(np.std(noise[1].mean(axis=0)), rel=0.04)
    assert result.notices == ()
