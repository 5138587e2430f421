"""A simulation as files: maps, run files that work as they are, and the truth."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from daskmem.errors import Findings, InputError
from daskmem.io.failures import explained_failures
from daskmem.io.folder import Folder
from daskmem.io.healpix_writer import map_cards, write_map
from daskmem.io.spectrum_files import spectrum_text
from daskmem.kernels.modes import mode_count
from daskmem.kernels.power import auto_power
from daskmem.run.model import MAX_ORDER, Component, Run
from daskmem.run.reading import plain, read_run
from daskmem.simulator.realistic import RealisticSky
from daskmem.simulator.sky import COMPONENTS, Sky, model_fields
from daskmem.simulator.survey import NOISE_PATTERNS, Survey, latitude_cut, true_prior
from daskmem.simulator.templates import load_templates
from daskmem.sky.fields import Field
from daskmem.sky.instruments import INSTRUMENTS
from daskmem.sky.quantities import number_in
from daskmem.sky.units import parse_unit

_MARKER = ".daskmem-simulation"
_SKIES: dict[str, type[Sky]] = {"paper": Sky, "realistic": RealisticSky}
_MAX_NSIDE = 4096  # the simulator holds whole maps


def simulate(
    out: str | os.PathLike[str],
    *,
    nside: int = 128,
    lmax: int | None = None,
    seed: int = 0,
    instrument: str = "planck2018",
    noise: str = "scan",
    cut_degrees: float = 0.0,
    dust_temperature_rms: float = 1.0,
    synchrotron_beta_rms: float | None = None,
    dust_order: int = 2,
    templates: Mapping[str, Any] | None = None,
    sky: str = "paper",
    gain_rms: float = 0.0,
    knee_ell: float = 0.0,
    knee_slope: float = -1.5,
    splits: bool = False,
) -> Run:
    """Write a simulated survey to the folder `out`, and return the run in its run.toml.

    `lmax` (default 2 nside) limits both the sky and the run. `instrument` is a preset's name;
    `noise` is "scan", "scan-per-channel" or "uniform"; `sky` is "paper" or "realistic". `templates` maps the
    name of an ingredient to a file or array that replaces it. See docs/simulator.md.
    """
    lmax = 2 * nside if lmax is None else lmax
    cut_degrees, dust_temperature_rms = number_in("deg", cut_degrees), number_in("K", dust_temperature_rms)
    synchrotron_beta_rms, gain_rms = number_in("", synchrotron_beta_rms), number_in("", gain_rms)
    if synchrotron_beta_rms is None:
        synchrotron_beta_rms = 0.1 if sky == "realistic" else 0.0
    findings = Findings()
    for name, value, low, high in (
        ("nside", nside, 2, _MAX_NSIDE),
        ("lmax", lmax, 2, max(3 * nside - 1, 2)),
        ("seed", seed, 0, 2**63),
        ("cut_degrees", cut_degrees, 0, 60),
        ("dust_temperature_rms", dust_temperature_rms, 0, 2.5),
        ("synchrotron_beta_rms", synchrotron_beta_rms, 0, 1),
        ("dust_order", dust_order, 0, MAX_ORDER),
        ("gain_rms", gain_rms, 0, 0.1),
        ("knee_ell", knee_ell, 0, 1e6),
        ("knee_slope", knee_slope, -8, -0.01),
    ):
        if not low <= value <= high:
            findings.problem(f"{name} must be from {low} to {high}, not {value}")
    for name, choice, choices in (
        ("instrument", instrument, INSTRUMENTS),
        ("noise", noise, NOISE_PATTERNS),
        ("sky", sky, _SKIES),
    ):
        if choice not in choices:
            findings.problem(f"{name} must be one of {', '.join(choices)}, not {choice!r}")
    findings.raise_problems()
    maps = load_templates(templates or {}, _SKIES[sky].ingredients, nside, findings)
    findings.raise_problems()

    rms = {"dust": dust_temperature_rms, "synchrotron": synchrotron_beta_rms}
    knee = (knee_ell, knee_slope) if knee_ell else None
    survey = Survey(
        _SKIES[sky](nside, lmax, seed, rms, maps), INSTRUMENTS[instrument], noise, gain_rms, knee, splits
    )
    folder = Folder.at(out)
    with explained_failures(folder):
        _claim(folder)
        run: dict[str, Any] = {"lmax": lmax, "truth": "truth"}
        if cut_degrees:
            run["mask"] = _write(folder, "mask.fits", latitude_cut(nside, cut_degrees), "")
        run["channel"] = [_write_channel(folder, survey, index) for index in range(len(survey.detectors))]
        if gain_rms:
            gains = {detector.name: survey.gain(index) for index, detector in enumerate(survey.detectors)}
            folder.write("truth/gains.json", json.dumps(gains, indent=1).encode())
        if sky == "paper":
            runs = _runs_with_the_right_model(folder, survey, run, dust_order)
        else:
            _write_truth(
                folder, survey, model_fields([Component(kind=kind) for kind in RealisticSky.with_truth])
            )
            runs = {"run.toml": {**run, "component": []}}
        for name, content in runs.items():
            title = f"# Simulated by daskmem: {instrument} instrument, seed {seed}."
            folder.write(name, f"{title}\n{_toml(content)}".encode())
    return read_run(Path(folder.path("run.toml")))


def _claim(folder: Folder) -> None:
    if not folder.is_local:
        raise InputError(f"a simulation is written to a local folder, not to {folder.address}")
    if (names := folder.names()) and _MARKER not in names:
        raise InputError(
            f"{folder.address} is not empty and holds no simulation; choose a new or empty folder"
        )
    folder.write(_MARKER, b"")
    for name in ("run.toml", "run_true_priors.toml", "mask.fits", "truth"):
        folder.remove(name)


def _write(
    folder: Folder,
    name: str,
    pixels: np.ndarray,
    unit: str,
    fwhm: float | None = None,
    ghz: float | None = None,
) -> str:
    with folder.writing(name) as file:
        cards = map_cards(Path(name).stem, unit, "G", fwhm, ghz)
        write_map(file, round((len(pixels) / 12) ** 0.5), np.dtype(np.float32), [pixels], cards)
    return name


def _write_channel(folder: Folder, survey: Survey, index: int) -> dict[str, Any]:
    c = survey.channel(index)
    unit = parse_unit(survey.detectors[index].unit)
    endings = ["_half1", "_half2"] if c.splits else [""]
    files = [
        _write(folder, f"sky_{c.name}{ending}.fits", pixels, str(unit), c.fwhm_arcmin, c.frequency_ghz)
        for ending, pixels in zip(endings, c.splits or [c.map], strict=True)
    ]
    return {
        "name": c.name,
        **({"splits": files} if c.splits else {"map": files[0]}),
        "variance": _write(folder, f"variance_{c.name}.fits", c.variance, f"({unit})^2"),
        **({"knee_ell": c.knee_ell, "knee_slope": c.knee_slope} if c.knee_ell else {}),
        "frequency_ghz": c.frequency_ghz,
        "fwhm_arcmin": c.fwhm_arcmin,
    }


def _write_truth(folder: Folder, survey: Survey, fields: list[Field]) -> np.ndarray:
    """Maps at the run's resolution, and their spectra. Returns the alm (field, mode)."""
    sky = survey.sky
    fwhm = min(detector.fwhm_arcmin for detector in survey.detectors)
    alm = np.array([sky.truth(field) for field in fields])
    spectra = auto_power(alm, sky.lmax, (0, mode_count(sky.lmax)))
    for field, row, spectrum in zip(fields, alm, spectra.T, strict=True):
        pixels = sky.synthesise(row, survey.window(fwhm))
        _write(folder, f"truth/{field.name}.fits", pixels, field.unit, fwhm, field.reference_ghz)
        folder.write(
            f"truth/{field.name}.txt",
            spectrum_text(f"Spectrum of this sky's {field.name}", field.unit, C_l=spectrum),
        )
        if field.order == 0:
            amplitude = np.where(pixels > 0, pixels, np.nan)
        elif field.order == 1:
            weighted = getattr(field.law, field.parameter) + pixels / amplitude
            _write(
                folder,
                f"truth/{field.parameter_name}.fits",
                weighted,
                field.law.parameters[field.parameter].unit,
                fwhm,
            )
    return alm


def _runs_with_the_right_model(
    folder: Folder, survey: Survey, run: dict[str, Any], dust_order: int
) -> dict[str, dict[str, Any]]:
    """By file name. Their truth and priors are written too."""
    expansions = {
        "dust": {"temperature": dust_order},
        "synchrotron": {"beta": int("synchrotron" in survey.sky.parameters)},
    }
    components = [
        component.replace(expand={key: order for key, order in expansions.get(name, {}).items() if order})
        for name, component in COMPONENTS.items()
    ]
    fields = model_fields(components)
    prior, names = (
        true_prior(survey.sky, fields, _write_truth(folder, survey, fields)),
        [field.name for field in fields],
    )
    with folder.writing("truth/prior.npy") as file:
        np.save(file, prior)
    kinetic = names.index("ksz")
    folder.write(
        "ksz_prior.txt",
        spectrum_text("Prior of the kinetic SZ effect", "uK_CMB", C_l=prior[:, kinetic, kinetic]),
    )
    tables = [{key: value for key, value in plain(c).items() if key != "local"} for c in components]
    with_kinetic = [
        {**table, "spectrum": "ksz_prior.txt"} if table["kind"] == "ksz" else table for table in tables
    ]
    return {
        "run_true_priors.toml": {
            **run,
            "prior": {"fields": names, "covariance": "truth/prior.npy"},
            "component": tables,
        },
        "run.toml": {**run, "component": with_kinetic},
    }


def _toml(run: dict[str, Any]) -> str:
    """With a [[table]] for each channel and component, so that more can be appended."""
    text = tomli_w.dumps({key: value for key, value in run.items() if not isinstance(value, list)})
    for section in ("channel", "component"):
        for table in run[section]:
            text += f"\n[[{section}]]\n" + tomli_w.dumps(
                {key: value for key, value in table.items() if key != "expand"}
            )
            for parameter, order in table.get("expand", {}).items():
                text += f"expand = {{ {parameter} = {order} }}\n"
    return text
