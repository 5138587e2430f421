"""Pooled weights for made-up cells, against the ILC of their true and of their measured covariance.

The field has a variance of 1. A plain ILC that learns five weights from n modes then loses 5 / n by chance.
"""

from typing import NamedTuple

import numpy as np
import pytest
from toy import mixing

from daskmem.kernels.local.pooling import Cells, Weights, mean_over_tints, pooled_weights

pytestmark = pytest.mark.quick

SPECTRA = np.array([mixing(ghz)[1:] for ghz in (30, 44, 70, 143, 217, 353)]) / [1, mixing(353)[2] / 5]
FLAT, NO_GAIN_ERRORS = np.ones(6), np.zeros((6, 0))
SHAPE, ODD = (5, 4, 2), (3, 1, 0)  # band, zone and tint; and one cell
MODES = np.outer(2.0 ** np.arange(5), [20, 30, 50, 100])[:, :, None] * np.ones(2)
BRIGHTNESS = np.array([30, 8, 2, 0.5])[:, None, None, None] * [[[1, 0.5]], [[0.5, 1]]]
FOREGROUNDS = np.broadcast_to(SPECTRA * BRIGHTNESS, (*SHAPE, *SPECTRA.shape))
NOISE = np.linspace(0.7, 1.4, MODES.size).reshape(*SHAPE, 1) * [4, 3, 2, 0.5, 1, 6] / 1000


class Sky(NamedTuple):
    """A cell's channels mix independent sources of unit variance: field, foregrounds, and their noise."""

    field: np.ndarray = FLAT
    foregrounds: np.ndarray = FOREGROUNDS
    noise: np.ndarray = NOISE
    modes: np.ndarray = MODES

    def sources(self):
        """(band, zone, tint, channel, source)."""
        field = np.broadcast_to(self.field, self.noise.shape)[..., None]
        noise = np.sqrt(self.noise)[..., None] * np.eye(len(self.field))
        return np.concatenate([field, self.foregrounds, noise], axis=-1)

    def draws(self, count, seed=0):
        """The sources' covariance as so few modes measure it, by Bartlett's factor of a Wishart matrix."""
        random, size = np.random.default_rng(seed), self.sources().shape[-1]
        diagonal = np.sqrt(random.chisquare(self.modes[..., None] - np.arange(size), (count, *SHAPE, size)))
        root = np.tril(random.normal(size=(*diagonal.shape, size)), -1) + diagonal[..., None] * np.eye(size)
        return root @ root.mT / self.modes[..., None, None]

    def covariance(self, draws=None):
        sources = self.sources()
        return (sources if draws is None else sources @ draws) @ sources.mT

    def cells(self, draw=None):
        return [Cells(*band) for band in zip(self.covariance(draw), self.noise, self.modes, strict=True)]

    def passed(self, weights):
        """How much of each source."""
        return np.einsum("...c,...cs->...s", weights, self.sources())

    def error(self, weights):
        """The variance of the cleaned map less the field."""
        passed = self.passed(weights)
        return (passed[..., 0] - 1) ** 2 + np.sum(passed[..., 1:] ** 2, axis=-1)

    def loss(self, weights):
        """By cell: n times the mean error beyond the least possible."""
        return self.modes * (self.error(weights).mean(axis=0) - self.error(ilc(self.covariance())))


def ilc(covariance, response=FLAT):
    weights = np.linalg.solve(covariance, response)
    return weights / (weights @ response)[..., None]


def pooled(sky, draws=(None,), response=FLAT, gain_errors=NO_GAIN_ERRORS):
    """With the draws in place of the parts. By default the cells have their true covariance."""
    found = [pooled_weights([sky.cells(draw)], response, gain_errors) for draw in draws]
    return Weights(*map(np.concatenate, zip(*found, strict=True)))


def with_more_leakage(amount):
    """In which one foreground has, by cell, a part with the field's spectrum: no difference shows that."""
    return Sky(foregrounds=FOREGROUNDS + amount[..., None, None] * BRIGHTNESS * [1, 0])


@pytest.mark.parametrize("modes", [MODES, 0 * MODES], ids=["few modes", "none"])
def test_the_response_is_one_for_any_spectrum(modes):
    response = np.array([-2, -1.9, -1.7, -1, 0, 2.2])  # as thermal SZ's
    sky = Sky(response, modes=modes)
    found = pooled(sky, Sky().draws(2), response, 0.01 * np.eye(6))
    np.testing.assert_allclose(found.weights @ response, 1, rtol=1e-13)
    assert all(np.isfinite(values).all() for values in found) and found.leftover.min() >= 0


@pytest.mark.parametrize("noise", [NOISE, 300 * NOISE], ids=["deep", "noisy"])
def test_with_many_modes_they_are_the_ilc_of_the_true_covariance(noise):
    sky = Sky(noise=noise, modes=1e6 * MODES)
    found, best = pooled(sky), ilc(sky.covariance())
    np.testing.assert_allclose(found.weights[0], best, rtol=0, atol=3e-8)
    np.testing.assert_allclose(found.variance[0], 1 + sky.error(best), rtol=1e-7)


@pytest.mark.parametrize("noise", [NOISE, 300 * NOISE], ids=["deep", "noisy"])
def test_with_few_modes_and_one_leakage_they_lose_far_less_than_an_ilc(noise):
    draws = (sky := Sky(noise=noise)).draws(30)
    assert sky.loss(ilc(sky.covariance(draws))).mean() == pytest.approx(5.5, abs=0.9)
    assert sky.loss(pooled(sky, draws).weights).mean() < 0.35


def test_a_cell_that_really_differs_becomes_a_plain_ilc_and_misleads_no_other():
    amount = np.zeros(SHAPE)
    amount[ODD] = 0.3
    draws = (sky := with_more_leakage(amount)).draws(30)
    weights, plain = pooled(sky, draws).weights, ilc(sky.covariance(draws))
    assert sky.loss(ilc(Sky().covariance())[None])[ODD] > 1000  # with the weights of its neighbours
    assert MODES[ODD] * np.mean(sky.passed(weights - plain)[:, *ODD, 1] ** 2) < 0.025
    assert sky.loss(weights)[ODD] < sky.loss(plain)[ODD] and sky.loss(weights)[amount == 0].mean() < 0.35


def test_the_narrow_pool_follows_a_leakage_that_drifts_with_scale():
    sky = with_more_leakage(np.linspace(-0.01, 0.01, 5)[:, None, None] * np.ones(SHAPE))
    assert sky.loss(pooled(sky, sky.draws(30)).weights).mean() < 0.75


def test_b_improves_the_weights_of_e():
    e, b = Sky(), Sky(0.05 * FLAT)
    of_e, of_b = e.draws(40), b.draws(40, seed=1)
    weights = np.array(
        [
            pooled_weights([e.cells(one), b.cells(other)], FLAT, NO_GAIN_ERRORS).weights
            for one, other in zip(of_e, of_b, strict=True)
        ]
    )
    assert e.loss(weights[:, 0]).mean() < 0.7 * e.loss(pooled(e, of_e).weights).mean()
    assert e.loss(weights[:, 1]).mean() < 0.0025  # B's own; its variance is 400 times less


def test_gain_errors_that_are_allowed_for_do_not_cancel_the_field():
    right = Sky(modes=100 * MODES)
    wrong, draws = right._replace(field=1 + np.array([1, -1, 0.5, 0, -0.5, 1]) / 200), right.draws(5)
    least = right.error(pooled(right, draws).weights).mean()
    assert wrong.error(pooled(wrong, draws).weights).mean() > 30 * least
    assert wrong.error(pooled(wrong, draws, gain_errors=np.eye(6) / 200).weights).mean() < 1.25 * least
    # Their size is a prior: those that are said to be far smaller are not fitted.
    assert wrong.error(pooled(wrong, draws, gain_errors=np.eye(6) / 2e5).weights).mean() > 30 * least


def real_leftover_and_bias(sky, draws, weights):
    """The bias is the map's power less the field's and the noise's.

    The chance scatter that the best weights would have too averages to zero, and is taken out.
    """
    passed, best = sky.passed(weights), sky.passed(ilc(sky.covariance()))
    power, of_best = (np.einsum("...s,...st,...t", p, draws, p) for p in (passed, best))
    scatter = of_best - np.sum(best**2, axis=-1)
    return np.sum(passed[..., 1:3] ** 2, axis=-1), power - scatter - 1 - np.sum(passed[..., 3:] ** 2, axis=-1)


def test_the_foreground_that_noise_keeps_is_stated():
    draws = (sky := Sky(noise=300 * NOISE, modes=1e6 * MODES)).draws(5)
    found = pooled(sky, draws)
    leftover, bias = real_leftover_and_bias(sky, draws, found.weights)
    np.testing.assert_allclose(found.leftover[:, :, 2:].mean(0), leftover[:, :, 2:].mean(0), rtol=0.012)
    assert found.bias.mean() == pytest.approx(bias.mean(), rel=0.003)


def test_what_chance_leaves_and_cancels_is_stated():
    """Real cells share modes and these do not. So the leftover is 2.3 times high, the bias 3/4 of that."""
    draws = (sky := Sky()).draws(100)
    found = pooled(sky, draws)
    leftover, bias = real_leftover_and_bias(sky, draws, found.weights)
    assert np.mean(MODES * found.leftover) / np.mean(MODES * leftover) == pytest.approx(2.3, abs=0.55)
    assert np.mean(MODES * found.bias) / np.mean(MODES * bias) == pytest.approx(1.73, abs=0.45)


def test_what_no_difference_shows_is_left_over_once_it_stands_out():
    hidden = np.zeros((*SHAPE, 6, 1))
    hidden[ODD] = 2
    sky = Sky(foregrounds=np.concatenate([FOREGROUNDS, hidden], axis=-1))
    leftover = pooled(sky, sky.draws(20)).leftover
    assert leftover[:, *ODD].mean() == pytest.approx(4, abs=0.3)
    assert leftover[:, hidden[..., 0, 0] == 0].mean() < 0.004


def test_one_channel_is_only_rescaled():
    sky = Sky(np.array([4.0]), FOREGROUNDS[..., :1, :] * 0, NOISE[..., :1], 1e6 * MODES)
    found = pooled(sky, response=sky.field, gain_errors=np.ones((1, 1)))
    assert np.all(found.weights == 0.25) and not found.bias.any() and not found.leftover.any()
    np.testing.assert_allclose(found.variance[0], 1 + NOISE[..., 0] / 16, rtol=3e-10)


def test_the_units_and_order_of_channels_and_the_fields_unit_change_nothing():
    units, order = 10.0 ** np.array([-6, 3, 0, -2, 5, 1]), [4, 2, 0, 5, 1, 3]
    other = Sky(units[order], (FOREGROUNDS * units[:, None])[..., order, :], (NOISE * units**2)[..., order])
    draws, gain_errors = Sky().draws(2), np.diag([1, 2, 3, 4, 5, 6]) / 1000
    sources = [0, 1, 2, *np.add(order, 3)]
    expected = pooled(Sky(), draws, FLAT, gain_errors)
    found = pooled(other, draws[..., sources, :][..., sources], other.field / 1000, gain_errors[order])
    np.testing.assert_allclose(found.weights * other.field / 1000, expected.weights[..., order], atol=5e-8)
    np.testing.assert_allclose(np.array(found[1:]) / 1e6, expected[1:], rtol=0, atol=2e-9)


def test_a_single_zone_has_only_its_first_tint():
    values = np.array([[[1.0, 3.0], [5.0, 9.0]]])
    assert mean_over_tints(values).tolist() == [[2, 7]] and mean_over_tints(values[:, :1]).tolist() == [[1]]
