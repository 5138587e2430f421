from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from scipy.special import sph_harm_y
from toy import FIELDS, Toy, latitude

import daskmem
from daskmem.api import checking
from daskmem.kernels.coupled import LEAST_SAY, Preconditioner
from daskmem.kernels.per_mode.entropy import Penalty


def dense_solution(toy, masks, entropic):
    """Newton's method on the whole objective, in real variables, with SciPy's harmonics."""
    ell, m = hp.Alm.getlm(toy.lmax)
    theta, phi = hp.pix2ang(toy.nside, np.arange(toy.maps.shape[1]))
    harmonics = sph_harm_y(ell, m, theta[:, None], phi[:, None])
    to_complex = np.hstack([np.diag(np.where(m, 1, np.sqrt(2))), 1j * np.eye(len(m))[:, m > 0]])
    synthesis, each_ell = (harmonics * np.where(m, 2, 1) @ to_complex).real, np.r_[ell, ell[m > 0]]
    gain = toy.response * np.sqrt(toy.spectra.T)[:, None]
    normal = target = 0
    for f in range(4):
        design = np.hstack([synthesis * gain[each_ell, f, c] for c in range(3)])
        weighted = design.T * (masks[f] / toy.variance[f])
        normal, target = normal + weighted @ design, target + weighted @ toy.maps[f]
    x = np.zeros(len(target))
    for _ in range(20):
        slope, curvature = (
            (4 * np.arcsinh(x / 2), 4 / np.hypot(x, 2)) if entropic else (2 * x, np.full(len(x), 2))
        )
        x -= np.linalg.solve(normal + np.diag(curvature), normal @ x - target + slope)
    return x.reshape(3, -1) @ to_complex.T * np.sqrt(toy.spectra)[:, ell]


@pytest.mark.parametrize("method", ["wiener", "mem"])
def test_equals_a_dense_solve_with_different_cuts(method):
    toy = Toy(8, 16, sigma=10)
    x = hp.pix2vec(8, np.arange(768))[0]
    masks = [latitude(8) > 10, latitude(8) > 20, (latitude(8) > 10) & (x < 0.8), x > -0.9]
    channels = [toy.channel(i, mask=mask) for i, mask in enumerate(masks)]
    result = daskmem.separate(
        toy.run(True, channels=channels, solver={"method": method, "alpha": 4, "coupled_iterations": 500})
    )
    for name, expected in zip(FIELDS, dense_solution(toy, masks, method == "mem"), strict=True):
        np.testing.assert_allclose(result.alm(name), expected, rtol=0, atol=1e-7 * np.abs(expected).std())
    progress = result._run["coupled"]
    assert progress["converged"] and len(progress["gradient"]) < 160


@pytest.mark.quick
def test_even_noise_on_a_full_sky_gives_the_per_mode_answer():
    toy = Toy(32, 32, uneven=False)
    per_mode, coupled = (daskmem.separate(toy.run(solver={"coupled_iterations": n})) for n in (0, 20))
    quadrature = np.std(hp.map2alm(hp.alm2map(toy.alm[0], 32), 32, iter=0) - toy.alm[0])
    assert 0 < np.std(coupled.alm("cmb") - per_mode.alm("cmb")) < 1.5 * quadrature
    assert len(coupled._run["coupled"]["gradient"]) < 8


def test_the_residual_beside_a_cut_falls(tmp_path):
    run = daskmem.simulate(tmp_path / "sky", nside=32, lmax=80, cut_degrees=10, instrument="paper")
    truth, b = hp.read_map(tmp_path / "sky/truth/cmb.fits"), latitude(32)
    results = [
        daskmem.separate(run.replace(solver={"coupled_iterations": n}), tmp_path / f"{n}", report=n > 0)
        for n in (0, 10)
    ]
    before, after = (result.map("cmb") - truth for result in results)
    assert after[(b > 10) & (b < 13)].std() < 0.2 * before[(b > 10) & (b < 13)].std()
    assert after[b > 30].std() < 0.55 * before[b > 30].std()
    first = daskmem.separate(run.replace(solver={"coupled_iterations": 1})).map("cmb") - truth
    assert first[(b > 10) & (b < 13)].std() < 0.6 * before[(b > 10) & (b < 13)].std()  # as it starts filled
    assert "per-mode solution" in (tmp_path / "10/spectra/cmb.txt").read_text()
    assert "Convergence of the coupled solve" in (tmp_path / "10/report.html").read_text(encoding="utf-8")


def test_a_noisy_rim_does_not_spoil_the_start(tmp_path):
    run = daskmem.simulate(tmp_path, nside=32, instrument="paper", noise="patch")
    truth = hp.read_map(tmp_path / "truth/cmb.fits")
    per_mode, coupled = (daskmem.separate(run.replace(solver={"coupled_iterations": n})) for n in (0, 3))
    seen = per_mode._parts[0].read("cut/nside32", "seen")
    before, after = ((result.map("cmb") - truth)[seen].std() for result in (per_mode, coupled))
    assert after < 0.7 * before


@pytest.mark.quick
def test_other_channels_fill_a_hole_in_one(toy):
    hole = hp.pix2vec(toy.nside, np.arange(toy.maps.shape[1]))[0] > 0.9
    run = toy.run_with(1, mask=~hole)
    errors = [
        (daskmem.separate(run.replace(solver={"coupled_iterations": n})).map("cmb") - toy.truth("cmb"))[
            hole
        ].std()
        for n in (0, 15)
    ]
    assert errors[1] < 0.075 * errors[0]


def test_for_even_noise_the_preconditioner_inverts_the_hessian_wherever_its_trips_end(toy):
    gain, weights = toy.response * np.sqrt(toy.spectra.T)[:, None], np.array([0.1, 0.01, 30, 30])
    found = Preconditioner.of(gain, weights, Penalty(4.0), LEAST_SAY)
    assert found.tops[1] < found.tops[0] < found.tops[2] == toy.lmax
    assert not found.pseudo_inverse[found.tops[0] + 1 :, :, 0].any()
    inverse = (found.pseudo_inverse / weights) @ found.pseudo_inverse.mT + found.rest
    np.testing.assert_allclose(
        inverse, np.linalg.inv(np.eye(3) + (gain.mT * weights) @ gain), rtol=0, atol=1e-13
    )


def test_an_older_run_is_applied_with_the_whole_trips_that_it_took(monkeypatch):
    run = Toy(8, 16, sigma=100).run(mask=latitude(8) > 15, solver={"coupled_iterations": 2})
    today = daskmem.separate(run)
    monkeypatch.setattr(checking, "with_precision", lambda job: replace(job, coupled_least_say=0.0))
    older = daskmem.separate(run)
    del older._run["coupled"]["least_say"]
    apart = np.abs(today.map("cmb") - older.map("cmb")).max()
    assert apart > 1
    for result in today, older:
        assert np.abs(daskmem.apply(result, run).map("cmb") - result.map("cmb")).max() < 1e-10 * apart
