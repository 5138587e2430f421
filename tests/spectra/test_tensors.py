"""The posterior of r: its algebra against direct sums, and its errors against simulated skies."""

import json

import numpy as np
import pytest
from forecast_r import fitted_r, simulated_run
from polar_toy import PolarToy
from scipy import stats
from toy import latitude, mixing, redone, said

import daskmem
from daskmem.kernels.tensors import posterior, sampler
from daskmem.kernels.tensors.binning import Bands
from daskmem.kernels.tensors.reduction import reduced
from daskmem.simulator.galaxies import GALAXIES
from daskmem.simulator.polarised import PolarisedSky
from daskmem.simulator.realistic import RealisticSky
from daskmem.sky.bands import Band
from daskmem.sky.polarised_laws import USUAL_VALUES, PolarisedLaws
from daskmem.sky.units import UK_RJ, parse_unit

GHZ = (30, 45, 70, 100, 140, 220, 280, 350)
LAWS = PolarisedLaws(tuple(map(Band.single, GHZ)))
NOISE, MODES = np.array([30, 10, 3, 1, 1, 4, 15, 100.0]), np.array([300.0, 1000, 3000])
LENSING, TENSORS = np.full(3, 2.0), np.array([300.0, 150, 50])


def bands_of(covariance, random=None):
    """Three bands with this covariance (band, channel, channel), or with a draw of it."""
    if random:
        covariance = [
            stats.wishart(n, own).rvs(random_state=random) / n
            for own, n in zip(covariance, MODES, strict=True)
        ]
    return Bands(np.array(covariance), np.tile(NOISE, (3, 1)), MODES, np.array([15.0, 40, 80]), np.eye(3))


def covariance_of(r, laws=None, power=1e4):
    laws = LAWS.mean(USUAL_VALUES) if laws is None else laws
    return (
        np.diag(NOISE) + (LENSING + r * TENSORS)[:, None, None] + power * laws @ [[1, 0.3], [0.3, 1]] @ laws.T
    )


def problem_of(bands):
    data = reduced(bands, LAWS.mean(USUAL_VALUES))
    return data, posterior.scatter_problem(data, LAWS.departures(USUAL_VALUES))


@pytest.mark.quick
def test_the_mean_laws_are_astropys():
    np.testing.assert_allclose(LAWS.mean(USUAL_VALUES), [mixing(ghz)[:0:-1] for ghz in GHZ], rtol=1e-6)


@pytest.mark.quick
def test_foregrounds_drop_out_even_if_the_dusts_law_is_wrong():
    wrong = LAWS.mean(USUAL_VALUES) * (1 + np.outer(np.sin(range(8)), [0.005, 0]))
    data = problem_of(bands_of(covariance_of(0, wrong, 1e7)))[0]
    cmb = data.rows.sum(axis=2)
    expected = (np.eye(6) + LENSING[:, None, None] * cmb[:, :, None] * cmb[:, None]) * (MODES / (MODES - 1))[
        :, None, None
    ]
    plain = problem_of(bands_of(covariance_of(0, power=1e7)))[0].rows
    assert np.abs(plain @ wrong).max() ** 2 * 1e7 > 100  # which the projection alone would leave
    np.testing.assert_allclose(data.spectra, expected, atol=0.03)
    np.testing.assert_allclose(data.power, 1e7, rtol=0.01)


def test_r_does_not_follow_an_error_in_synchrotrons_index():
    """Synchrotron is near the noise, as it is at l = 80, and the dust's law scatters."""
    scatter = (departures := LAWS.departures(USUAL_VALUES)[0]) @ departures.T / departures.shape[1]
    found = []
    for error in (-0.1, 0.1):
        laws = LAWS.mean(USUAL_VALUES + np.array([0, 0, error])) * [1, 0.3]
        problem = problem_of(bands_of(covariance_of(0, laws, 1e3) + 1e3 * scatter))[1]
        found.append(posterior.r_posterior(problem, LENSING, TENSORS[:, None]))
    assert abs(found[0].value - found[1].value) < 0.25 * found[0].sigma


def test_a_coarse_bandpass_reads_a_smooth_law_as_the_whole_does():
    ghz = np.linspace(80, 130, 5000)
    band = Band.tabulated(100, ghz, np.exp(-(((ghz - 100) / 15) ** 4)))
    whole, coarse = (PolarisedLaws((own,)).mean(USUAL_VALUES) for own in (band, band.coarse()))
    assert len(band.coarse().ghz) < 51
    np.testing.assert_allclose(coarse, whole, rtol=5e-5)


@pytest.mark.quick
def test_the_samplers_terms_are_those_of_the_whole_matrices():
    data, problem = problem_of(bands_of(covariance_of(0.01), np.random.default_rng(0)))
    chain = sampler.sample(problem, LENSING, TENSORS[:, None], 1)
    without = sampler.mean_covariance(
        problem, chain._replace(theta=0 * chain.theta), 0 * LENSING, TENSORS[:, None]
    )
    solved = np.linalg.solve(without, (cmb := data.rows.sum(axis=2))[:, :, None])[:, :, 0]
    np.testing.assert_allclose(chain.p[0], np.sum(solved * cmb, axis=1), rtol=1e-8)
    np.testing.assert_allclose(chain.q[0], np.einsum("bi,bij,bj->b", solved, data.spectra, solved), rtol=1e-8)


def test_the_chain_gives_the_posterior_of_a_direct_sum():
    """With all but one foreground parameter held by their prior, two dimensions are left to sum over."""
    data, problem = problem_of(bands_of(covariance_of(0.01, power=300), np.random.default_rng(1)))
    count, held = len(problem.mean), np.diag([1.0] * 3 + [0.0] * (len(problem.mean) - 3))
    common = held.sum(axis=0)
    problem = problem._replace(
        precision=np.linalg.inv(0.8**2 * np.outer(common, common) + 1e-6 * np.eye(count))
    )
    found = posterior.r_posterior(problem, LENSING, TENSORS[:, None])
    steps, logs = np.linspace(-1.15, -0.6, 34), []
    for step in steps:
        for r in found.r[::6]:
            state = sampler.Chain((problem.mean + step * common)[None], np.array([[r]]), None, None)
            model = sampler.mean_covariance(problem, state, LENSING, TENSORS[:, None])
            misfit = (
                np.trace(np.linalg.solve(model, data.spectra), axis1=1, axis2=2) + np.linalg.slogdet(model)[1]
            )
            logs.append(
                -data.modes @ misfit / 2 - (step / 0.8) ** 2 / 2
                if np.linalg.eigvalsh(model).min() > 0
                else -np.inf
            )
    density, r = np.exp(logs - np.max(logs)).reshape(len(steps), -1).sum(axis=0), found.r[::6]
    mean = np.average(r, weights=density)
    assert found.value == pytest.approx(mean, abs=0.07 * found.sigma)
    assert found.sigma == pytest.approx(np.average((r - mean) ** 2, weights=density) ** 0.5, rel=0.04)
    above = np.trapezoid(found.density * (found.r > found.upper_95), found.r)
    assert above / np.trapezoid(found.density * (found.r > 0), found.r) == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize(("instrument", "most"), [("litebird", 0.0017), ("so_sat", 0.0035)])
def test_r_on_pysms_galaxy_and_the_harder_ones(data, instrument, most):
    """The bounds are three times what five skies allow."""
    files = {"templates": data / "templates", "hits": data / "templates/nhits_SAT_r7.FITS"}
    truth = np.resize([0, 0.005], len(GALAXIES))
    fits = [
        fitted_r(simulated_run(instrument, own, r, 9000 + i, **files))
        for i, (own, r) in enumerate(zip(GALAXIES, truth, strict=True))
    ]
    value, sigma, pte = np.array([[own[key] for key in ("value", "sigma", "pte")] for own in fits]).T
    pulls = (value - truth) / sigma
    assert abs(pulls.mean()) < 1.35 and np.abs(pulls).max() < 3 and sigma.mean() < most and pte.min() > 0.003


@pytest.fixture(scope="module")
def run():
    return simulated_run("litebird", "two-clouds", 0.02, 1, nside=32)


@pytest.fixture(scope="module")
def result(run, tmp_path_factory):
    return daskmem.separate(run, tmp_path_factory.mktemp("out"))


def test_the_files_and_the_report(result, tmp_path):
    r, (grid, density), bb = result.fitted["r"], result.r_posterior(), result.marginalised_bb()
    assert r["value"] == pytest.approx(0.02, abs=2 * r["sigma"]) and r["sigma"] < 0.004 and not result.notices
    assert np.trapezoid(density, grid) == pytest.approx(1) and r["value"] == pytest.approx(
        np.trapezoid(density * grid, grid)
    )
    assert np.abs((bb.values - bb.windows @ daskmem.theory_spectrum(64, "BB", r=0.02)) / bb.sigma).max() < 3
    folder = type(tmp_path)(result.folder)
    assert (
        json.loads((folder / "fitted.json").read_text())["r"] == r and (folder / "bandpowers.fits").exists()
    )
    np.testing.assert_allclose(np.loadtxt(folder / "r_posterior.txt").T, [grid, density], rtol=1e-7)
    for name in ("report.html", "spectra/cmb_BB.txt"):
        assert "take r from [tensors]" in (folder / name).read_text()
    assert (
        "Posterior of r" in (folder / "report.html").read_text()
        and "Unbiased" not in (folder / "report.html").read_text()
    )


def test_other_maps_do_not_inherit_the_runs_r(run, result):
    assert "r" not in daskmem.apply(result, run).fitted


def test_own_theory_spectra_and_lensing(run, result, tmp_path):
    def fitted(**keys):
        found = daskmem.separate(run.replace(tensors=keys), tmp_path, report=False)
        return found.fitted, redone(found)

    ours, tensors = result.fitted["r"], daskmem.theory_spectrum(64, "BB", r=1, scalars=0)
    np.savetxt(tmp_path.with_name("bb.txt"), np.transpose([range(65), 2 * tensors]), header="C_l in uK^2")
    assert fitted(tensor_spectrum=tmp_path.with_name("bb.txt"))[0]["r"]["value"] == pytest.approx(
        ours["value"] / 2, rel=1e-3
    )
    halved, stages = fitted(lensing=2, lensing_spectrum=daskmem.theory_spectrum(64, "BB") / 2)
    assert halved["r"]["value"] == pytest.approx(ours["value"], rel=1e-3) and "tapering" not in stages
    assert fitted(lensing=0)[0]["r"]["value"] > ours["value"] + 2 * ours["sigma"]
    free = fitted(lensing="fit")[0]
    assert free["lensing"]["value"] == pytest.approx(1, abs=2.5 * free["lensing"]["sigma"])
    assert free["r"]["sigma"] > 2 * ours["sigma"]  # below l = 64, tensors look much like lensing


def test_units_and_bandpasses_are_followed(run, result):
    def changed(channel):
        ghz = channel.frequency_ghz
        factor = Band.single(ghz).conversion(parse_unit("uK_CMB"), parse_unit("MJy/sr"))
        keys = {
            "map": factor * channel.map.astype(float),
            "variance": factor**2 * channel.variance.astype(float),
        }
        return channel.replace(**keys, unit="MJy/sr", bandpass=np.array([[0.999 * ghz, 1], [1.001 * ghz, 1]]))

    found, expected = fitted_r(run.replace(channels=list(map(changed, run.channels)))), result.fitted["r"]
    assert found["value"] == pytest.approx(expected["value"], abs=0.15 * expected["sigma"])


def test_splits_correct_a_noise_that_is_a_little_wrong():
    run = simulated_run("litebird", "plain", 0, 2, nside=32, splits=True)
    right = fitted_r(run)
    wrong = fitted_r(
        run.replace(channels=[own.replace(variance=0.96 * own.variance) for own in run.channels])
    )
    assert wrong["value"] == pytest.approx(right["value"], abs=0.15 * right["sigma"]) and wrong["pte"] > 0.003


def test_a_foreground_beyond_the_model_is_warned_of(run):
    line = 0.1 * RealisticSky(32, 64, 5, {}, {}).polarised_clouds("galaxy")  # as polarised CO would be
    channels = [own.replace(map=own.map + line * (own.name in ("119", "235"))) for own in run.channels]
    assert "r cannot be trusted" in " ".join(daskmem.separate(run.replace(channels=channels)).notices)


@pytest.mark.quick
def test_too_few_channels_or_modes_are_named():
    run = (sky := PolarToy(8, 16)).run(components=[], tensors={})
    assert "too few to tell r from dust whose spectrum varies" in said(run)
    assert "refused: tensors: 2 polarised frequencies" in said(
        run.replace(channels=[sky.channel(1), sky.channel(2)])
    )
    assert "above the run's" in said(run.replace(tensors={"lmax": 20}))
    assert "one shape" in said(
        run.replace(tensors={"lensing": "fit", "tensor_spectrum": 2 * daskmem.theory_spectrum(16, "BB")})
    )
    assert "no fit" in said(run.replace(tensors={"tensor_spectrum": np.zeros(17)}))
    with pytest.raises(daskmem.InputError, match="too few modes"):
        daskmem.separate(run.replace(tensors={"lmax": 3}, mask=latitude(8) > 40))
    with pytest.raises(daskmem.InputError, match='"fit" or an amplitude'):
        daskmem.Tensors(lensing=-1)


@pytest.mark.quick
def test_the_harder_galaxies_are_as_described():
    sky = RealisticSky(16, 32, 0, {"dust": 1.0, "synchrotron": 0.1}, {})

    def rj(kind, component, ghz):
        layers = (own for own in PolarisedSky(sky, kind).layers if own.component == component)
        return sum(
            own.pixels * Band.single(ghz).reading(own.law.intensity(np.array([ghz])), UK_RJ) for own in layers
        )

    def curvature(kind, component, ghz):
        return (
            np.median(
                np.diff(
                    np.log([np.hypot(*rj(kind, component, ghz * np.e**k)) for k in (-1, 0, 1)]), 2, axis=0
                )
            )
            / 2
        )

    dust = rj("plain", "dust", 353.0)
    assert np.std(rj("two-clouds", "dust", 353.0) - dust) == pytest.approx(0.3 * dust.std(), rel=0.15)
    assert curvature("curved-synchrotron", "synchrotron", 50.0) == pytest.approx(-0.052, abs=0.003)
    spinning = rj("spinning-dust", "spinning_dust", 30.0)
    np.testing.assert_allclose(spinning, 0.02 * sky.maps["spinning_dust"] * dust / np.hypot(*dust), rtol=1e-9)
    np.testing.assert_allclose(rj("two-grains", "dust", 353.0), dust, rtol=1e-9)
    assert curvature("two-grains", "dust", 100.0) > curvature("plain", "dust", 100.0) + 0.04


def test_a_harder_galaxy_needs_polarisation_and_has_its_truth(tmp_path):
    keys = {"nside": 4, "sky": "realistic", "galaxy": "spinning-dust"}
    with pytest.raises(daskmem.InputError, match="changes Q and U"):
        daskmem.simulate(tmp_path, **keys)
    assert (daskmem.simulate(tmp_path, stokes="QU", **keys).truth / "spinning_dust_BB.txt").exists()
