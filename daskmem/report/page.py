"""Putting the page together."""

import base64
import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from dask.delayed import Delayed

from daskmem.engine.runner import Runner
from daskmem.errors import InputError
from daskmem.io.arrays import StoredArray
from daskmem.io.healpix_header import read_header
from daskmem.io.lock import Lease
from daskmem.io.ownership import REPORT_NAME, has_our_report, set_aside
from daskmem.io.sources import FileSource
from daskmem.io.spectrum_files import read_spectrum
from daskmem.io.store import group
from daskmem.kernels.pooling import mean_over_tints
from daskmem.kernels.rings import nside_of
from daskmem.report import figures, samples
from daskmem.result import Result, fitted_text
from daskmem.stages.inputs.cut import cut_path

Images = dict[tuple[str, Any], np.ndarray]


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes

    @property
    def source(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


def write_page(result: Result, runner: Runner, lease: Lease) -> None:
    truth, remark = _truth_maps(result)
    tasks = _image_tasks(result, truth)
    images = dict(zip(tasks, runner.compute("report", list(tasks.values())), strict=True))
    run = result._run
    sections = {
        "maps": _maps(result, images),
        "comparisons": _comparisons(result, images),
        "spectra": _spectra(result),
        "differences": _differences(result, images),
        "local": _local(result, images),
        "gains": [
            Picture("Gains", "with 1\u03c3 errors", figures.gains(result._run["channels"], result.fitted))
        ]
        if any(name.startswith("gain.") for name in result.fitted)
        else [],
        "weights": _weights(result, images) if result._has_model else [],
        "residuals": _residuals(result, images),
        "convergence": [Picture("Coupled solve", "", figures.convergence(run["coupled"]["gradient"]))]
        if run["coupled"]
        else [],
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    page = template.generate(
        run={"local": None, "filled": False, **run},  # which the first release's stores lack
        has_model=result._has_model,
        fitted_gains={name: fitted_text(e) for name, e in result.fitted.items() if name.startswith("gain.")},
        parameters={
            name: fitted_text(e) for name, e in result.fitted.items() if not name.startswith("gain.")
        },
        settings=json.dumps(run["settings"], indent=2, ensure_ascii=False),
        true_errors={field: _rms(_difference(images, field)) for field in result.fields if field in truth},
        truth_remark=remark,
        **{key: list(pictures) for key, pictures in sections.items()},
    )
    if (out := result._store.out).exists(REPORT_NAME) and not has_our_report(out):
        set_aside(out, REPORT_NAME)
    with out.writing(REPORT_NAME) as file:
        for piece in page:
            file.write(piece.encode(errors="backslashreplace"))
        lease.confirm()


def _truth_file(result: Result, name: str) -> Path | None:
    folder = result._run["settings"].get("truth")
    return Path(folder, name) if folder and Path(folder, name).is_file() else None


def _truth_maps(result: Result) -> tuple[dict[str, FileSource], str]:
    """The true maps that can be compared with ours, and why some cannot."""
    sources, remark = {}, ""
    for name in result.fields + result.parameters:
        if path := _truth_file(result, f"{name}.fits"):
            try:
                header = read_header(path)
            except InputError as error:
                remark = str(error)
                continue
            if header.nside == result.nside and np.isclose(
                header.fwhm_arcmin or result.fwhm_arcmin, result.fwhm_arcmin
            ):
                sources[name] = FileSource.of(header)
            else:
                remark = (
                    "The true maps have another nside or beam than this run's, so only spectra are compared."
                )
    if result._run["settings"].get("truth") and not (sources or remark):
        remark = f"No true maps were found in {result._run['settings']['truth']}."
    return sources, remark


def _image_tasks(result: Result, truth: dict[str, FileSource]) -> dict[tuple[str, Any], Delayed]:
    array, run = result._store.array, result._run
    tasks: dict[tuple[str, Any], Delayed] = {}
    for parent, names in (("fields", result.fields), ("parameters", result.parameters)):
        tasks |= {
            ("map", name): samples.sky_image(array(group(parent, name)).span, result.nside) for name in names
        }
    tasks |= {("truth", name): samples.sky_image(source.read, result.nside) for name, source in truth.items()}
    for name in result.fields if run.get("splits") else ():
        tasks["half", name] = samples.sky_image(array(group("half_differences", name)).span, result.nside)
    for name in result.channels:
        tasks["residual", name] = samples.sky_image(
            array(group("residuals", name)).span, run["residual_nside"]
        )
    for name in result.local:
        for kind in ("total", "trusted"):
            tasks[kind, name] = samples.sky_image(array(group("confidence", name), kind).span, result.nside)
        places = array(group("zones", name), "places")
        for band in _shown_bands(result):
            tasks["zones", (name, band)] = samples.sky_image(
                partial(_zone_of, places, band), nside_of(places.shape[-1]) or 1
            )
    for row in result._weights().sharing() if result._has_model else ():
        tasks["weights", row] = samples.mode_image(partial(array("weights").span, row=row), result.lmax)
    if run["sky_fraction"] < 1:
        nside = min(channel["nside"] for channel in run["channels"])
        tasks["cut", None] = samples.sky_image(array(cut_path(nside), "seen").span, nside)
    return tasks


def _shown_bands(result: Result) -> list[int]:
    """One at large scales, and the finest."""
    count = len(result._run["local"]["bands"])
    return sorted({count // 3, count - 1})


def _zone_of(places: StoredArray, band: int, pixels: tuple[int, int]) -> np.ndarray:
    return places[band, 0, slice(*pixels)]


def _seen(images: Images, image: np.ndarray) -> np.ndarray:
    return np.where(images["cut", None] > 0, image, np.nan) if ("cut", None) in images else image


def _difference(images: Images, name: str) -> np.ndarray:
    return _seen(images, images["map", name] - images["truth", name])


def _rms(image: np.ndarray) -> float:
    values = image[np.isfinite(image)].astype(float)
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan


def _entries(result: Result) -> Iterator[tuple[str, str, str, str]]:
    """Each map's name, unit, style of colour scale, and caption."""
    for field in result._run["fields"]:
        bright = field["reference_ghz"] and not field["order"]
        caption = f"at {field['reference_ghz']:g} GHz" if field["reference_ghz"] else ""
        yield field["name"], field["unit"], "intensity" if bright else "signed", caption
    for parameter in result._run["parameters"]:
        yield parameter["name"], parameter["unit"], "parameter", "grey where it is not detected"


def _maps(result: Result, images: Images) -> Iterator[Picture]:
    for name, unit, style, caption in _entries(result):
        image = images["map", name] if result._run["coupled"] else _seen(images, images["map", name])
        yield Picture(name, caption, figures.sky(image, unit, figures.scale_for(image, style)))


def _differences(result: Result, images: Images) -> Iterator[Picture]:
    for name in (name for name in result.fields if ("half", name) in images):
        image = _seen(images, images["half", name])
        picture = figures.sky(image, result.unit(name), figures.scale_for(image, "signed"))
        yield Picture(name, f"rms {_rms(image):.3g}", picture)


def _comparisons(result: Result, images: Images) -> Iterator[Picture]:
    for name, unit, style, _ in _entries(result):
        if ("truth", name) in images:
            truth, difference = images["truth", name], _difference(images, name)
            yield Picture(name, "truth", figures.sky(truth, unit, figures.scale_for(truth, style)))
            caption = f"found \u2212 truth, rms {_rms(difference):.3g}"
            yield Picture(
                name, caption, figures.sky(difference, unit, figures.scale_for(difference, "signed"))
            )


def _spectra(result: Result) -> Iterator[Picture]:
    for field in result._run["fields"]:
        name, truth = field["name"], None
        if (path := _truth_file(result, f"{name}.txt")) and (
            table := read_spectrum(path, None)
        ).form == "C_l":
            truth = np.interp(np.arange(result.lmax + 1), table.ell, table.values, left=np.nan, right=np.nan)
        power, sigma = result.spectrum(name)
        yield Picture(
            name,
            "",
            figures.spectrum(
                power, sigma, result.error_spectrum(name), truth, field["unit"], field["kind"] == "cmb"
            ),
        )


def _local(result: Result, images: Images) -> Iterator[Picture]:
    for name in result.local:
        local, error = result._run["local"], images["total", name]
        yield Picture(
            name, "rms error", figures.sky(error, result.unit(name), figures.scale_for(error, "error"))
        )
        caption = f"confidence mask, {local['fields'][name]['trusted_fraction']:.1%} of the sky"
        yield Picture(name, caption, figures.sky(images["trusted", name], "1 is trusted", figures.ranks(2)))
        for number in _shown_bands(result):
            band, image = local["bands"][number], _seen(images, images["zones", (name, number)])
            caption = f"zones at \u2113 = {band['start']} to {band['stop'] - 1}"
            yield Picture(
                name, caption, figures.sky(image, "0 is the brightest", figures.ranks(local["zones"]))
            )
        shares = mean_over_tints(result._read(group("cell_weights", name))) * local["fields"][name]["mixing"]
        for title, zone in {"faintest": -1, "brightest": 0}.items():
            picture = figures.band_weights(shares[:, zone], local["bands"], result._run["channels"])
            yield Picture(name, f"weights in the {title} zone", picture)


def _weights(result: Result, images: Images) -> Iterator[Picture]:
    for row, channels in result._weights().sharing().items():
        names = ", ".join(result.channels[index] for index in channels)
        yield Picture(names, "", figures.weights(4 * np.pi * images["weights", row], result.lmax))


def _residuals(result: Result, images: Images) -> Iterator[Picture]:
    if result._has_model:
        yield Picture("All channels", "\u03c7\u00b2 by multipole", figures.chi2(*result.chi2()))
    for channel in result._run["channels"]:
        image, unit = _seen(images, images["residual", channel["name"]]), channel["unit"]
        if unit.startswith("K_"):
            image, unit = 1e6 * image, f"u{unit}"
        caption = f"{channel['frequency_ghz']:g} GHz, rms {_rms(image):.3g}"
        yield Picture(channel["name"], caption, figures.sky(image, unit, figures.scale_for(image, "signed")))
