import gc
import weakref
from functools import partial

import dask
import dask.array as da
import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy import latitude, random_alm

import daskmem
from daskmem.engine.plan import Plan
from daskmem.engine.products import Draft
from daskmem.engine.runner import Runner
from daskmem.engine.streaming import Transform
from daskmem.engine.tasks import task, total
from daskmem.engine.transforms import analysis, round_trip, synthesis
from daskmem.io.store.folder import Folder
from daskmem.kernels.sphere import modes
from daskmem.kernels.sphere.latitudes import fewer_latitudes
from daskmem.kernels.sphere.ring_ffts import leg_to_pixels, pixels_to_leg
from daskmem.kernels.sphere.transforms import leg_to_alm
from daskmem.run.resolve import precision

pytestmark = pytest.mark.quick

sizes = st.sampled_from([1, 2, 3, 8, 16]), st.integers(0, 30), st.integers(2, 70)


@given(*sizes)
def test_analysis_is_the_adjoint_of_synthesis(nside, lmax, block):
    rng = np.random.default_rng(lmax)
    alm, pixels = random_alm(rng, lmax), rng.normal(size=12 * nside**2)
    in_pixels = daskmem.alm_to_map(alm, nside, block=block).compute() @ pixels * hp.nside2pixarea(nside)
    products = (alm.conj() * daskmem.map_to_alm(pixels, lmax, block=block).compute()).real
    assert 2 * products.sum() - products[: lmax + 1].sum() == pytest.approx(in_pixels, rel=1e-12, abs=1e-12)


@given(st.sampled_from([8, 16]), st.integers(0, 23), st.integers(2, 70))
def test_both_agree_with_healpy(nside, lmax, block):
    alm = random_alm(np.random.default_rng(lmax), lmax, 2)
    maps = np.array([hp.alm2map(row, nside) for row in alm])
    np.testing.assert_allclose(daskmem.alm_to_map(alm, nside, block=block), maps, rtol=0, atol=1e-11)
    expected = [hp.map2alm(row, lmax, iter=0) for row in maps]
    np.testing.assert_allclose(
        daskmem.map_to_alm(da.from_array(maps, 100), lmax, block=block), expected, rtol=0, atol=1e-12
    )


@given(st.integers(0, 60), st.data())
def test_mode_indices_are_healpys(lmax, data):
    start = data.draw(st.integers(0, modes.mode_count(lmax) - 1))
    stop = data.draw(st.integers(start + 1, modes.mode_count(lmax)))
    ell, m = (values[start:stop] for values in hp.Alm.getlm(lmax))
    assert modes.multipoles(lmax, (start, stop)).tolist() == ell.tolist()
    assert modes.orders_covering(lmax, (start, stop)) == (m[0], m[-1] + 1)


def test_building_a_graph_computes_nothing(toy):
    def refuse(*_, **__):
        raise AssertionError("computed")

    maps = da.from_delayed(dask.delayed(refuse)(), toy.maps.shape, float)
    with dask.config.set(scheduler=refuse):
        alm, weights = daskmem.map_to_alm(maps, toy.lmax), daskmem.mode_weights(maps, toy.lmax)
        fields = daskmem.solve_modes(alm, weights, toy.response, np.ones((toy.lmax + 1, 3, 3)))
        out = daskmem.alm_to_map(fields, 8)
    assert isinstance(out, da.Array) and out.shape == (3, 768)
    with pytest.raises(AssertionError, match="computed"):
        out.compute()


@pytest.mark.parametrize(
    "call",
    [
        lambda: daskmem.map_to_alm(np.ones(50), 3),
        lambda: daskmem.alm_to_map(np.ones(7), 4),
        lambda: daskmem.solve_modes(np.ones((2, 6)), 1, np.ones((3, 3, 1)), np.ones((3, 1, 1))),
    ],
)
def test_wrong_shapes_are_named(call):
    with pytest.raises(daskmem.InputError, match="shape"):
        call()


def test_a_tasks_result_is_freed_once_it_has_been_used():
    def make():
        alive.append(weakref.ref(values := np.ones(3)))
        return values

    alive = []
    gc.disable()
    try:
        (found,) = Runner(1).compute("sum", [total([task(make) for _ in range(20)])])
        assert found[0] == 20 and sum(own() is not None for own in alive) <= 1
    finally:
        gc.enable()


def _scaled(scale, pixels, values):
    return values * scale[slice(*pixels)]


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.parametrize(("nside", "top"), [(32, 60), (32, 20), (100, 290)])
def test_a_round_trip_equals_healpys_however_it_is_cut(tmp_path, blocked, spin, nside, top):
    """At the last size, the highest m do not reach the rings near the poles."""
    lmax, rng = top + 10, np.random.default_rng(0)
    plan, ell = Plan(1, 4096, 5 * top, blocked, nside // 2, nside // 2), hp.Alm.getlm(lmax)[0]
    alm, scale = random_alm(rng, lmax, 3) * (ell >= spin), rng.lognormal(size=12 * nside**2)
    rows, draft = np.s_[1:] if spin else 0, Draft(Folder.at(tmp_path), plan, None)
    source, target = (draft.scratch(plan.mode_layout(lmax, spin=spin)) for _ in "st")
    trip = round_trip(draft, source.span, lmax, top, nside, partial(_scaled, scale), target.put, spin)
    draft.create_folders()
    source[:] = alm[rows]
    product = trip.compute(scheduler="sync")

    expected = hp.map2alm(hp.alm2map(alm * (ell <= top), nside) * scale, lmax, iter=0)[rows] * (ell <= top)
    np.testing.assert_allclose(target[:], expected, rtol=0, atol=3e-11)
    assert product == pytest.approx(
        np.sum((alm[rows].conj() * expected).real * np.where(np.arange(len(ell)) > lmax, 2, 1)), rel=1e-13
    )


@given(st.sampled_from([1, 2, 3, 4, 12]), st.integers(0, 60), st.sampled_from([(), (2,)]), st.data())
def test_the_ffts_of_any_rings_equal_direct_sums(nside, top, rows, data):
    first = data.draw(st.integers(0, 4 * nside - 2))
    rings, rng = (first, data.draw(st.integers(first + 1, 4 * nside - 1))), np.random.default_rng(top)
    numbers = np.arange(12 * nside**2)
    ring = hp.pix2ring(nside, numbers) - 1
    numbers = numbers[(ring >= rings[0]) & (ring < rings[1])]
    member = ring[numbers] == np.arange(*rings)[:, None]
    waves = member[:, None] * np.exp(1j * np.outer(np.arange(top + 1), hp.pix2ang(nside, numbers)[1]))

    pixels, leg = rng.normal(size=(*rows, len(numbers))), np.empty((*rows, *waves.shape[:2]), complex)
    pixels_to_leg(pixels, nside, rings, leg)
    expected = hp.nside2pixarea(nside) * np.einsum("rmp,...p->...rm", waves.conj(), pixels)
    np.testing.assert_allclose(leg, expected, rtol=0, atol=3e-12)
    expected = np.einsum("rmp,...rm->...p", waves, leg * np.where(np.arange(top + 1), 2, 1)).real
    np.testing.assert_allclose(leg_to_pixels(leg, nside, rings), expected, rtol=0, atol=2e-11)


@pytest.mark.parametrize(("blocked", "spin", "top"), [(False, 0, 1000), (True, 0, 601), (False, 2, 700)])
def test_fewer_latitudes_keep_single_precision(tmp_path, blocked, spin, top):
    nside, lmax, rng = 512, 1000, np.random.default_rng(0)
    assert len(fewer_latitudes(nside, top).theta) < 0.7 * 4 * nside
    ell, rows = hp.Alm.getlm(lmax)[0], np.s_[1:] if spin else 0
    alm = random_alm(rng, lmax, 3 if spin else 1) * ((ell >= spin) & (ell <= top))
    plan = Plan(1, 2**19, 2**16, blocked, 300, 20 if blocked else 256)
    draft = Draft(Folder.at(tmp_path), plan, None)
    source, target = (draft.scratch(plan.mode_layout(lmax, spin=spin)) for _ in "st")
    pixels = draft.scratch(plan.map_layout(nside, np.float32, spin))
    there = synthesis(draft, source.span, lmax, np.ones(top + 1), nside, pixels.put, None, True, spin)
    back = analysis(draft, pixels.span, nside, lmax, target.put, there, True, spin, top)
    draft.create_folders()
    source[:] = alm[rows]
    back.compute(scheduler="sync")

    maps = np.atleast_2d(hp.alm2map(alm.squeeze(), nside))
    assert np.abs(pixels[:] - maps[rows]).max() < 3e-6 * maps[rows].std()
    maps[rows] = pixels[:]
    expected = np.atleast_2d(hp.map2alm(maps.squeeze(), lmax, iter=0))[rows] * (ell <= top)
    assert np.abs(target[:] - expected).max() < 3e-6


def test_a_bright_galaxy_is_analysed_far_below_its_noise():
    """As bright, over noise of 1 in a pixel, as single precision is allowed for."""
    nside, lmax = 512, 1000
    sky = np.exp(-latitude(nside) / 2) * np.random.default_rng(0).lognormal(0, 0.1, 12 * nside**2)
    sky = (sky * precision._BEARABLE * 2**24 / np.sqrt(4 * nside * np.mean(sky**2))).astype(np.float32)
    leg = np.empty((4 * nside - 1, lmax + 1), np.complex64)
    pixels_to_leg(sky, nside, (0, len(leg)), leg)
    error = leg_to_alm(leg, nside, lmax, lmax, (0, lmax + 1)) - hp.map2alm(sky.astype(float), lmax, iter=0)
    assert np.abs(error).max() < 0.01 * hp.nside2resol(nside)


def test_threads_change_no_bit_of_a_transform():
    """A transform's share of them depends on when the others end, and runs must repeat."""
    nside, lmax, rng = 512, 700, np.random.default_rng(0)
    alm, found = random_alm(rng, lmax), []
    for threads in 1, 2, 3:
        plan = Plan(1, 2**17, 2**16, False, 128, 256, threads)
        transform, pixels, back = Transform(nside, lmax, lmax, plan, np.complex64), [], []
        transform.synthesise(partial(_part_of, alm), np.ones(lmax + 1), partial(_keep, pixels))
        transform.analyse(partial(_part_of, np.concatenate(pixels)), partial(_keep, back))
        found.append(np.concatenate(pixels + back))
    assert all(np.array_equal(found[0], other) for other in found[1:])


def _part_of(values, span):
    return values[slice(*span)]


def _keep(kept, span, values):
    kept.append(values)
