"""Channels that do not hold the same sky."""

import re

import healpy as hp
import numpy as np
import pytest
from deep_toy import GHZ, DeepToy, in_frame, outcome, turned
from hypothesis import given, settings
from hypothesis import strategies as st
from toy import FIELDS, latitude, redone

import daskmem
from daskmem.kernels.agreement.angles import fit_angles
from daskmem.kernels.agreement.reference import BandSky, gain_against, reference_cmb

MODEL = [{"kind": kind} for kind in FIELDS]


@pytest.fixture(scope="module")
def sky():
    return DeepToy()


@pytest.fixture(scope="module")
def good(sky):
    return {stokes: daskmem.separate(sky.run(stokes)) for stokes in ("I", "QU")}


def rows(result):
    return {row["name"]: row for row in result._spins[-1].described["agreement"]}


@pytest.mark.quick
def test_a_good_run_is_quiet_and_its_table_reads_one(good):
    for result in good.values():
        table = list(rows(result).values())[1:6]
        assert result.notices == () and {row["action"] for row in table} == {"kept"}
        np.testing.assert_allclose([row["gain"] for row in table], 1, atol=0.02)
        np.testing.assert_allclose([row["noise"] for row in table], 1, atol=0.25)


SPOILERS = st.one_of(
    st.floats(np.log(0.3), np.log(3)).map(lambda size: lambda maps: maps * np.exp(size)),
    st.sampled_from([1e-6, 1e-3, 1e3, 1e6, -1]).map(lambda factor: lambda maps: maps * factor),
    st.sampled_from(["GE", "GC", "CG"]).map(lambda frames: lambda maps: in_frame(maps, frames)),
    st.sampled_from(["r2n", "n2r"]).map(lambda way: lambda maps: np.array(hp.reorder(maps, **{way: True}))),
    st.floats(30, 200).map(lambda arcmin: lambda maps: hp.smoothing(maps, np.radians(arcmin / 60), iter=1)),
)


@settings(max_examples=40)
@given(SPOILERS, st.integers(0, 6), st.sampled_from(["I", "QU"]), st.booleans())
def test_with_any_one_channel_spoiled_the_cmb_is_right_or_that_channel_is_named(sky, spoil, i, stokes, model):
    result, said = outcome(sky.run(stokes, sky.with_maps({i: spoil}), components=MODEL * model))
    is_right = result and sky.response(result, "T" if stokes == "I" else "E") == pytest.approx(1, abs=0.02)
    assert f"'{GHZ[i]}'" in said or (is_right and sky.error(result) < 0.15)


@pytest.mark.parametrize(
    ("stokes", "i", "spoil", "words"),
    [
        ("I", 3, lambda maps: 1e3 * maps, "1e+03 .* check its `unit`"),
        ("I", 4, lambda maps: -maps, "check its sign"),
        ("I", 3, lambda maps: in_frame(maps, "GE"), "as if it were ecliptic and the others Galactic"),
        ("I", 2, lambda maps: np.array(hp.reorder(maps, r2n=True)), "check its `ordering`"),
        ("I", 3, lambda maps: DeepToy(5).maps[3], "not the same sky"),
        ("I", 4, lambda maps: hp.smoothing(maps, np.radians(100 / 60)), r"A beam of 16\d arcmin would fit"),
        ("QU", 3, lambda maps: maps * [[1], [1], [-1]], "opposite U .* convention"),
        ("QU", 6, lambda maps: maps * [[1], [-1], [1]], "opposite Q"),
        ("QU", 0, lambda maps: maps[[0, 2, 1]], "Q and U are swapped"),
        ("QU", 4, lambda maps: -maps, "both negated"),
        ("QU", 4, lambda maps: turned(maps, 30), r"turned by (29\.|30)"),
        ("QU", 5, lambda maps: in_frame(maps, "GC"), "as if it were equatorial"),
    ],
)
def test_each_cause_is_named_and_its_channel_left_out(sky, good, stokes, i, spoil, words):
    result, said = outcome(sky.run(stokes, sky.with_maps({i: spoil})))
    assert re.search(f"channel '{GHZ[i]}' is left out: .*{words.replace('e+', 'e.')}", said)
    assert [name for name, row in rows(result).items() if row["cause"]] == [str(GHZ[i])]
    assert sky.error(result) < 1.7 * sky.error(good[stokes])


@pytest.mark.parametrize(
    ("stokes", "gain", "keys"),
    [
        ("QU", 0.8, {}),
        ("I", 2.5, {"mask": latitude(32) > 12}),
        ("QU", 0.4, {"components": MODEL}),
        ("I", 0.5, {"components": [*MODEL[:2], {"kind": "dust", "beta": 1.5, "fit": ["beta"]}]}),
    ],
)
def test_a_large_gain_is_fitted(sky, stokes, gain, keys):
    result, said = outcome(sky.run(stokes, sky.with_maps({3: lambda maps: gain * maps}), **keys))
    assert "channel '95' is used with a fitted gain" in said and "chi^2" not in said
    assert result.fitted["gain.95"]["value"] == pytest.approx(gain, rel=0.01)
    right, seen = daskmem.separate(sky.run(stokes, **keys)), keys.get("mask", slice(None))
    assert np.std((result.map("cmb") - right.map("cmb"))[..., seen]) < 0.02 * np.std(right.map("cmb"))
    if stokes == "QU":  # its noise was multiplied too
        (found, _), (expected, sigma) = result.spectrum("cmb", "BB"), right.spectrum("cmb", "BB")
        assert abs(np.mean(((found - expected) / sigma)[10:])) < 0.15


def test_two_wrong_channels_and_a_resumed_run_and_apply_and_the_report(sky, tmp_path):
    maps = sky.with_maps({2: lambda maps: 1e-3 * maps, 4: lambda maps: 0.6 * maps})
    run = sky.run("I", maps, mask=latitude(32) > 10)
    result = daskmem.separate(run, tmp_path)
    assert [row["action"] for row in rows(result).values()][2:5] == ["left out", "kept", "gain fitted"]
    right = daskmem.separate(sky.run("I", mask=run.mask))
    found, expected = (np.std((own.map("cmb") - sky.cmb[0])[latitude(32) > 20]) for own in (result, right))
    assert found < 1.3 * expected
    assert re.search(r"(?s)Agreement between.*<td>68</td>.*left out", (tmp_path / "report.html").read_text())
    junk = {str(ghz): own[0] * (1 + 9 * (ghz == 68)) for ghz, own in zip(GHZ, maps, strict=True)}
    np.testing.assert_allclose(daskmem.apply(result, junk).map("cmb"), result.map("cmb"), atol=2e-3)
    assert redone(daskmem.separate(run, tmp_path, report=False)) == ["check"]


def test_a_left_out_channel_has_no_say_in_a_model_its_bandpowers_or_r(sky):
    keys = {"components": MODEL, "spectra": {"channels": True}, "tensors": {}}
    result = daskmem.separate(sky.run("QU", sky.with_maps({3: lambda maps: -maps}), **keys))
    without = sky.run("QU", **keys)
    without = daskmem.separate(without.replace(channels=[c for c in without.channels if c.name != "95"]))
    assert np.std(result.map("cmb") - without.map("cmb")) < 1e-3 * np.std(without.map("cmb"))
    assert result.fitted["r"]["value"] == pytest.approx(
        without.fitted["r"]["value"], abs=0.5 * without.fitted["r"]["sigma"]
    )
    np.testing.assert_allclose(*(own.bandpowers("cmb", "EE").values for own in (result, without)), rtol=0.05)


def test_with_no_majority_the_run_is_refused_unless_the_maps_are_taken_as_given(sky):
    run = sky.run("QU", sky.with_maps(dict.fromkeys((1, 2), lambda maps: maps * [[1], [1], [-1]])))
    run = run.replace(channels=run.channels[1:5])
    result, said = outcome(run)
    assert result is None and "opposite U" in said and 'calibration = "given"' in said
    result, said = outcome(run.replace(calibration="given"))
    assert "is used as it is" in said and {row["action"] for row in rows(result).values()} == {"kept"}


def test_a_model_that_cannot_spare_the_channel_is_refused(sky):
    run = sky.run("I", sky.with_maps({3: lambda maps: 1e3 * maps}), components=MODEL)
    result, said = outcome(run.replace(channels=run.channels[2:5]))
    assert result is None and "channel '95'" in said and "too few for this run" in said


def test_weights_that_cancel_the_cmb_are_caught_afterwards(sky):
    result, said = outcome(sky.run("I", sky.with_maps({4: lambda maps: 1.01 * maps}), calibration="given"))
    held = float(re.search(r"holds only (\S+) of the CMB", said)[1])
    assert held < sky.response(result, "T") + 0.02 < 0.9 and held > sky.response(result, "T") - 0.25
    assert "Channel '150' agrees least there, at 1.010" in said and 'set calibration = "fit"' in said


@pytest.mark.parametrize("foregrounds", [10, 100])
@pytest.mark.parametrize("count", [3, 7])
def test_foregrounds_that_outshine_the_cmb_raise_no_alarm(foregrounds, count):
    run = DeepToy(1, foregrounds).run("IQU")
    result = daskmem.separate(run.replace(channels=run.channels[:: 6 // (count - 1)]))
    assert not any(row["cause"] for part in result._spins for row in part.described["agreement"])


def test_angles_are_fitted_and_taken_out_when_asked(sky, good):
    true = np.array([0, 2.0, 0, -1.5, 0, 55, 0])
    maps = [turned(own, angle) for own, angle in zip(sky.maps, true, strict=True)]
    said = outcome(sky.run("QU", maps))[1]
    assert re.search(r"'95' is used as it is.* turned by -1\.[3-7].*angles = \"fit\"", said)
    result = daskmem.separate(sky.run("QU", maps, angles="fit"))
    value, sigma = np.array([[result.fitted[f"angle.{g}"][key] for g in GHZ] for key in ("value", "sigma")])
    assert len(result.notices) == 1 and np.all(np.abs(value - true) < 3 * sigma) and sigma.max() < 0.2
    assert sky.error(result) < 1.02 * sky.error(good["QU"])
    again = daskmem.apply(result, dict(zip(GHZ, maps, strict=True)))
    np.testing.assert_allclose(again.map("cmb"), result.map("cmb"), atol=1e-5)


@pytest.mark.quick
def test_the_errors_of_gains_and_angles_against_monte_carlo():
    random, modes, noise, gains = np.random.default_rng(0), 2000, np.full(4, 0.3), np.array([1, 1, 1, 0.7])
    laws, angles, found = np.array([[3, 0.5, 0.1, 0.02]]).T, np.radians([0, 3, 0, -2]), []
    for _ in range(200):
        cmb, dust = random.normal(size=(2, 1, modes)) + 1j * random.normal(size=(2, 1, modes)) * [
            [[0]],
            [[1]],
        ]
        white = np.sqrt(0.3) * (random.normal(size=(4, modes)) + 1j * random.normal(size=(4, modes)))
        e = (gains[:, None] * (cmb + 0.2 * laws * dust) + white).real
        band = BandSky.of(e @ e.T / modes, noise, modes)
        gain = gain_against(band, reference_cmb(band, np.arange(3), laws, 0.002), 3, 0.002)
        z = (cmb + laws * dust) * np.exp(2j * angles)[:, None] + white
        both = np.vstack([z.real, z.imag])
        angle, sigma = fit_angles(
            [(both @ both.T / modes).reshape(2, 4, 2, 4)], [modes], 0 * angles, np.arange(4)
        )
        found.append([*gain, angle[1] - angle[3], np.hypot(sigma[1], sigma[3])])
    gain, chance, bias, difference, sigma = np.transpose(found)
    assert abs(gain.mean() - 0.7) < bias.mean() < 0.025 and gain.std() == pytest.approx(
        chance.mean(), rel=0.2
    )
    assert (
        np.degrees(difference.mean()) == pytest.approx(5, abs=0.1)
        and 0.4 < difference.std() / sigma.mean() < 1
    )


@pytest.mark.parametrize("gain", [0.905, 0.95, 1.09])
def test_a_gain_of_several_percent_is_fitted_in_full(sky, good, gain):
    result, said = outcome(sky.run("I", sky.with_maps({4: lambda maps: gain * maps})))
    assert result.fitted["gain.150"]["value"] == pytest.approx(gain, abs=0.002) and "beam of" not in said
    assert sky.error(result) < 1.5 * sky.error(good["I"])


@pytest.mark.parametrize(
    ("stokes", "kept", "factor"),
    [("I", [2, 4, 6], 0.8), ("QU", [1, 3, 4, 6], 0.7), ("I", [2, 4, 6], 1e3), ("I", [1, 3, 4, 6], 0.85)],
)
def test_with_few_channels_the_wrong_one_is_named_and_no_other_is_left_out(sky, stokes, kept, factor):
    run = sky.run(stokes, sky.with_maps({4: lambda maps: factor * maps}))
    result, said = outcome(run.replace(channels=[run.channels[i] for i in kept]))
    assert "'150'" in said and all(
        name == "150" for name, row in rows(result).items() if row["action"] == "left out"
    )


def test_angles_in_a_run_with_intensity_too(sky, good):
    result, said = outcome(sky.run("IQU", sky.with_maps({2: lambda maps: turned(maps, 80)}), angles="fit"))
    assert "'68' (80) were turned back" in said
    assert np.std(result.map("cmb")[1:] - good["QU"].map("cmb")) < 0.01 * sky.cmb[1:].std()
