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
from toy import random_alm

import daskmem
from daskmem.engine.plan import Plan
from daskmem.engine.products import Draft
from daskmem.engine.runner import Runner
from daskmem.engine.tasks import task, total
from daskmem.engine.transforms import round_trip
from daskmem.io.folder import Folder
from daskmem.kernels import modes

sizes = st.sampled_from([1, 2, 3, 8, 16]), st.integers(0, 30), st.integers(2, 70)


@given(*sizes)
def test_analysis_is_the_adjoint_of_synthesis(nside, lmax, block):
    rng = np.random.default_rng(lmax)
    alm, pixels = random_alm(rng, lmax), rng.normal(size=12 * nside**2)
    in_pixels = daskmem.alm_to_map(alm, nside, block=block).compute() @ pixels * hp.nside2pixarea(nside)
    products = (alm.conj() * daskmem.map_to_alm(pixels, lmax, block=block).compute()).real
    assert 2 * products.sum() - products[: lmax + 1].sum() == pytest.approx(in_pixels, rel=1e-10, abs=1e-11)


@given(st.sampled_from([8, 16]), st.integers(0, 23), st.integers(2, 70))
def test_both_agree_with_healpy(nside, lmax, block):
    alm = random_alm(np.random.default_rng(lmax), lmax, 2)
    maps = np.array([hp.alm2map(row, nside) for row in alm])
    np.testing.assert_allclose(daskmem.alm_to_map(alm, nside, block=block), maps, atol=1e-11)
    expected = [hp.map2alm(row, lmax, iter=0) for row in maps]
    np.testing.assert_allclose(
        daskmem.map_to_alm(da.from_array(maps, 100), lmax, block=block), expected, atol=1e-12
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
@pytest.mark.parametrize("split", [False, True])
def test_a_round_trip_equals_healpys_however_it_is_cut(tmp_path, split, spin):
    nside, lmax, top, rng = 32, 70, 60, np.random.default_rng(0)
    plan, ell = Plan(1, 4096, 300, split, 16, 16), hp.Alm.getlm(lmax)[0]
    alm, scale = random_alm(rng, lmax, 3) * (ell >= spin), rng.lognormal(size=12 * nside**2)
    rows, draft = np.s_[1:] if spin else 0, Draft(Folder.at(tmp_path), plan, None)
    source, target = (draft.scratch(plan.mode_layout(lmax, spin=spin)) for _ in "st")
    trip = round_trip(draft, source.span, lmax, top, nside, partial(_scaled, scale), target.put, spin)
    draft.create_folders()
    source[:] = alm[rows]
    product = trip.compute(scheduler="sync")

    expected = hp.map2alm(hp.alm2map(alm * (ell <= top), nside) * scale, lmax, iter=0)[rows] * (ell <= top)
    np.testing.assert_allclose(target[:], expected, atol=1e-11)
    assert product == pytest.approx(
        np.sum((alm[rows].conj() * expected).real * np.where(np.arange(len(ell)) > lmax, 2, 1))
    )
