"""A simulation as files: maps, run files that work as they are, and the truth."""

import json
import os
from collections.abc import Mapping
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from daskmem.base.errors import Findings, InputError
from daskmem.io.maps.healpix_writer import map_cards, write_map
from daskmem.io.store.failures import explained_failures
from daskmem.io.store.folder import Folder
from daskmem.io.tables.spectrum_files import spectrum_text
from daskmem.kernels.spectra.power import cross_power
from daskmem.kernels.sphere.modes import mode_count
from daskmem.kernels.sphere.spin import PARTS
from daskmem.run.component_keys import Component
from daskmem.run.model import Run
from daskmem.run.polarisation_keys import MAX_ORDER
from daskmem.run.reading import plain, read_run
from daskmem.simulator.galaxies import GALAXIES
from daskmem.simulator.polarised import POLARISED
from daskmem.simulator.realistic import RealisticSky, co_response
from daskmem.simulator.sky import COMPONENTS, Sky, model_fields
from daskmem.simulator.survey import NOISE_PATTERNS, Survey, latitude_cut, true_prior
from daskmem.simulator.templates import load_templates
from daskmem.sky.fields import Field
from daskmem.sky.instruments import INSTRUMENTS
from daskmem.sky.quantities import number_in
from daskmem.sky.units import parse_unit

_MARKER = ".daskmem-simulation"
_SKIES: dict[str, type[Sky]] = {"paper": Sky, "realistic": RealisticSky}
_GROUND = ("act_dr6", "so_lat")
_MAX_NSIDE = 4096  # the simulator holds whole maps


def simulate(
    out: str | os.PathLike[str],
    *,
    nside: int = 128,
    lmax: int | None = None,
    seed: int = 0,
    instrument: str = "planck2018",
    noise: str | None = None,
    cut_degrees: float = 0.0,
    dust_temperature_rms: float = 1.0,
    synchrotron_beta_rms: float | None = None,
    dust_order: int = 2,
    templates: Mapping[str, Any] | None = None,
    sky: str = "paper",
    gain_rms: float = 0.0,
    knee_ell: float | None = None,
    knee_slope: float = -1.5,
    splits: bool = False,
    stokes: str = "I",
    r: float = 0.0,
    galaxy: str = "plain",
    ground: str | None = None,
    filter_ell: float = 60.0,
) -> Run:
    """Write a simulated survey: its maps, the true components, and a run.toml that works as it is.

    Parameters
    ----------
    out : path
        A new or empty folder, or that of an earlier simulation.
    nside : int, default 128
        That of all the maps.
    lmax : int, optional
        The highest l of the sky and of the run. The default is 2 nside.
    seed : int, default 0
        That of the sky and the noise.
    instrument : str, default "planck2018"
        Or "wmap9", "litebird", "so_sat", "so_lat", "act_dr6", "planck_wmap_haslam" or "paper".
    noise : {"scan", "scan-per-channel", "uniform", "patch"}, optional
        The noise's pattern on the sky. The default is "scan", or "patch" for "so_sat".
    cut_degrees : float, default 0
        Cut the sky this far on each side of the Galactic plane.
    dust_temperature_rms : float, default 1
        The scatter of the dust's temperature over the sky, in K.
    synchrotron_beta_rms : float, optional
        The scatter of the synchrotron's index. The default is 0, or 0.1 on the realistic sky.
    dust_order : int, default 2
        The order to which the run file expands the dust's temperature.
    templates : dict, optional
        Your own maps, as files or arrays, by the name of the ingredient that they replace.
    sky : {"paper", "realistic"}, default "paper"
        The first obeys its model. The second has more components than the channels can separate.
    gain_rms : float, default 0
        The rms of random errors in the channels' gains, such as 0.005.
    knee_ell : float, optional
        The l below which the noise rises, or 0 for white noise. The default is the instrument's.
    knee_slope : float, default -1.5
        The exponent of that rise.
    splits : bool, default False
        Write two halves of each channel, with independent noise.
    stokes : {"I", "QU", "IQU"}, default "I"
        The Stokes parameters to simulate.
    r : float, default 0
        The ratio of tensors to scalars.
    galaxy : str, default "plain"
        Or harder polarised foregrounds for the realistic sky: "two-clouds", "curved-synchrotron",
        "spinning-dust" or "two-grains".
    ground : {"act_dr6", "so_lat"}, optional
        Add that telescope's channels, on a fifth of the sky.
    filter_ell : float, default 60
        Those channels have no signal below this l.

    Returns
    -------
    Run
        The run in its run.toml.
    """
    lmax = 2 * nside if lmax is None else lmax
    cut_degrees, dust_temperature_rms = number_in("deg", cut_degrees), number_in("K", dust_temperature_rms)
    synchrotron_beta_rms, gain_rms = number_in("", synchrotron_beta_rms), number_in("", gain_rms)
    if synchrotron_beta_rms is None:
        synchrotron_beta_rms = 0.1 if sky == "realistic" else 0.0
    noise, findings = noise or ("patch" if instrument == "so_sat" else "scan"), Findings()
    for name, value, low, high in (
        ("nside", nside, 2, _MAX_NSIDE),
        ("lmax", lmax, 2, max(3 * nside - 1, 2)),
        ("seed", seed, 0, 2**63),
        ("cut_degrees", cut_degrees, 0, 60),
        ("dust_temperature_rms", dust_temperature_rms, 0, 2.5),
        ("synchrotron_beta_rms", synchrotron_beta_rms, 0, 1),
        ("dust_order", dust_order, 0, MAX_ORDER),
        ("gain_rms", gain_rms, 0, 0.1),
        ("knee_ell", knee_ell or 0, 0, 1e6),
        ("filter_ell", filter_ell if ground else 0, 0, int(lmax / 1.5)),
        ("r", r, 0, 10),
        ("knee_slope", knee_slope, -8, -0.01),
    ):
        if not low <= value <= high:
            findings.problem(f"{name} must be from {low} to {high}, not {value}")
    for name, choice, choices in (
        ("instrument", instrument, INSTRUMENTS),
        ("noise", noise, NOISE_PATTERNS),
        ("sky", sky, _SKIES),
        ("stokes", stokes, ("I", "QU", "IQU")),
        ("galaxy", galaxy, GALAXIES),
        ("ground", ground or _GROUND[0], _GROUND),
    ):
        if choice not in choices:
            findings.problem(f"{name} must be one of {', '.join(choices)}, not {choice!r}")
    if galaxy != "plain" and (sky != "realistic" or stokes == "I"):
        findings.problem(
            'a harder galaxy changes Q and U of the realistic sky; set sky = "realistic", and stokes'
        )
    if ground and instrument in _GROUND:
        findings.problem(f"a ground survey joins a satellite, such as planck2018, and not {instrument}")
    findings.raise_problems()
    maps = load_templates(templates or {}, (*_SKIES[sky].ingredients, "hits"), nside, stokes != "I", findings)
    findings.raise_problems()

    rms = {"dust": dust_temperature_rms, "synchrotron": synchrotron_beta_rms}
    knee = None if knee_ell is None else (knee_ell, knee_slope)
    detectors = tuple(detector for detector in INSTRUMENTS[instrument] if detector.depth_p or "I" in stokes)
    added = INSTRUMENTS[ground] if ground else ()
    survey = Survey(
        _SKIES[sky](nside, lmax, seed, rms, maps, r),
        detectors + added,
        noise,
        gain_rms,
        knee,
        splits,
        stokes,
        galaxy,
        len(added),
        filter_ell,
    )
    folder = Folder.at(out)
    with explained_failures(folder):
        _claim(folder)
        run: dict[str, Any] = {"lmax": lmax, "truth": "truth"} | ({} if stokes == "I" else {"stokes": stokes})
        run |= {"coverage": "each"} if ground else {}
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
            runs = {
                "run.toml": {**run, "component": []},
                "run_foregrounds.toml": _with_foregrounds(survey, run),
            }
        for name, content in runs.items():
            joined = f" and {ground}" * bool(ground)
            title = f"# Simulated by daskmem: {instrument} instrument{joined}, seed {seed}."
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
    for name in ("run.toml", "run_true_priors.toml", "run_foregrounds.toml", "mask.fits", "truth"):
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
        stokes = ("I", "QU", "IQU")[len(np.atleast_2d(pixels)) - 1]
        write_map(file, round((pixels.shape[-1] / 12) ** 0.5), np.dtype(np.float32), [pixels], cards, stokes)
    return name


def _write_channel(folder: Folder, survey: Survey, index: int) -> dict[str, Any]:
    c = survey.channel(index)
    unit = parse_unit(survey.detectors[index].unit)
    endings = ["_half1", "_half2"] if c.splits else [""]
    files = [
        _write(folder, f"sky_{c.name}{ending}.fits", pixels, str(unit), c.fwhm_arcmin, c.frequency_ghz)
        for ending, pixels in zip(endings, c.splits or [c.map], strict=True)
    ]
    keys: dict[str, Any] = {"polarisation": plain(c.polarisation)} if c.polarisation else {}
    if c.transfer is not None:
        keys["transfer"], rows = (
            "transfer.txt",
            (f"{ell} {value:.8f}\n" for ell, value in enumerate(c.transfer)),
        )
        folder.write(keys["transfer"], "".join(["# l transfer\n", *rows]).encode())
    return {
        "name": c.name,
        **({"splits": files} if c.splits else {"map": files[0]}),
        "variance": _write(folder, f"variance_{c.name}.fits", c.variance, f"({unit})^2"),
        **({"knee_ell": c.knee_ell, "knee_slope": c.knee_slope} if c.knee_ell else {}),
        "frequency_ghz": c.frequency_ghz,
        "fwhm_arcmin": c.fwhm_arcmin,
        **keys,
    }


def _write_truth(folder: Folder, survey: Survey, fields: list[Field]) -> np.ndarray:
    """Maps at the run's resolution, and their spectra. Returns the alm (field, mode) of intensity."""
    sky, found = survey.sky, list[np.ndarray]()
    fwhm = min(detector.fwhm_arcmin for detector in survey.detectors[: -survey.ground or None])
    for field in fields:
        alm = {0: sky.truth(field)} if "I" in survey.stokes else {}
        found += alm.values()
        if "Q" in survey.stokes and field.component in survey.polarised.components:
            alm[2] = survey.polarised.truth(field)
        if not alm:
            continue
        maps = {spin: sky.synthesise(own, survey.window(fwhm, spin)) for spin, own in alm.items()}
        _write(
            folder,
            f"truth/{field.name}.fits",
            np.vstack(list(maps.values())),
            field.unit,
            fwhm,
            field.reference_ghz,
        )
        letters = "".join(PARTS[spin] for spin in alm)
        spectra = cross_power(np.vstack(list(alm.values())), sky.lmax, (0, mode_count(sky.lmax)))
        for i, j in combinations_with_replacement(range(len(letters)), 2):
            name = f"{field.name}_{letters[i]}{letters[j]}".removesuffix("_TT")
            text = spectrum_text(f"Spectrum of this sky's {name}", field.unit, C_l=spectra[:, i, j])
            folder.write(f"truth/{name}.txt", text)
        if field.order == 0 and 0 in maps:
            amplitude = np.where(maps[0] > 0, maps[0], np.nan)
        elif field.order == 1 and 0 in maps:
            weighted = getattr(field.law, field.parameter) + maps[0] / amplitude
            unit = field.law.parameters[field.parameter].unit
            _write(folder, f"truth/{field.parameter_name}.fits", weighted, unit, fwhm)
    return np.array(found)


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
        if name in POLARISED or "I" in survey.stokes
    ]
    fields = model_fields(components)
    tables = [{key: value for key, value in plain(c).items() if key != "local"} for c in components]
    if "I" not in survey.stokes:
        _write_truth(folder, survey, fields)
        return {"run.toml": {**run, "component": tables}}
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


def _with_foregrounds(survey: Survey, run: dict[str, Any]) -> dict[str, Any]:
    """The realistic sky's run with a local CMB, and all else under local priors."""
    tables: list[dict[str, Any]] = [{"kind": "cmb", "local": True}]
    tables += [{"kind": kind} for kind in RealisticSky.with_truth if kind not in ("cmb", "co")]
    if lines := {own.name: f"{size} uK_RJ" for own in survey.detectors if (size := co_response(own.ghz))}:
        tables.append({"kind": "co", "responses": lines})
    return {**run, "solver": {"priors": "local"}, "component": tables}


def _toml(run: dict[str, Any]) -> str:
    """With a [[table]] for each channel and component, so that more can be appended."""
    text = tomli_w.dumps({key: value for key, value in run.items() if not isinstance(value, list)})
    for section in ("channel", "component"):
        for table in run[section]:
            inline = {key: value for key, value in table.items() if isinstance(value, dict)}
            text += f"\n[[{section}]]\n" + tomli_w.dumps({k: v for k, v in table.items() if k not in inline})
            for key, entries in inline.items():
                text += f"{key} = {{ {', '.join(tomli_w.dumps(entries).splitlines())} }}\n" * bool(entries)
    return text
