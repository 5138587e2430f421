"""The files beside the store: HEALPix FITS maps, and tables by multipole."""

import json
from typing import IO, Any

import numpy as np

from daskmem.engine.products import Product
from daskmem.engine.recipes import as_file
from daskmem.io.arrays import StoredArray
from daskmem.io.healpix_writer import Cards, map_cards, write_map
from daskmem.io.spectrum_files import spectrum_text
from daskmem.io.store import group
from daskmem.kernels.modes import spans
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import seen_array
from daskmem.stages.outputs.synthesis import residual_fwhm
from daskmem.stages.per_mode.estimates import map_errors

FILE_FOLDERS = ("maps", "residuals", "spectra", "errors", "noise", "confidence", "half_differences")
PER_MODE_LABEL = "of the per-mode solution, not of the coupled one"


def files(context: Context) -> list[Product]:
    """files/<name>: no arrays; one product for each file."""
    values = [_file("fitted.json", _write_json, fitted)] if (fitted := fitted_values(context)) else []
    return [*_fits_files(context), *_text_files(context), *values]


def fitted_values(context: Context) -> dict[str, dict[str, Any]]:
    gains, fit = context.get("gains"), context.get("spectral_fit")
    return (fit.summary["values"] if fit else {}) | {
        f"gain.{channel.name}": {name: values[index] for name, values in gains.summary.items()}
        for index, channel in enumerate(context.job.channels)
        if gains
    }


def _file(name: str, function: Any, *inputs: Any) -> Product:
    return Product(group("files", name), as_file, name, function, *inputs)


def _fits_files(context: Context) -> list[Product]:
    job = context.job
    found: dict[str, tuple[StoredArray, int, Cards]] = {}
    note = "rms error, of the per-mode solution" if job.coupled_iterations else "rms error, in the map's unit"
    for field, error in zip(job.fields, map_errors(context), strict=True):
        cards = map_cards(field.name, field.unit, job.frame, job.fwhm_arcmin, field.reference_ghz)
        if half := context.get(group("half_differences", field.name)):
            remark = ("half the difference of the splits", "of those channels that have them")
            found[f"half_differences/{field.name}.fits"] = half["T"], job.nside, {**cards, "CONTENT": remark}
        cards = {**cards, "ERRORRMS": (float(error), note)}
        found[f"maps/{field.name}.fits"] = context[group("fields", field.name)]["T"], job.nside, cards
        if field.order == 1:
            name, unit = field.parameter_name, field.law.parameters[field.parameter].unit
            cards = map_cards(name, unit, job.frame, job.fwhm_arcmin, field.reference_ghz)
            found[f"maps/{name}.fits"] = context[group("parameters", name)]["T"], job.nside, cards
    for field in (job.fields[index] for index in job.local):
        maps = context[group("confidence", field.name)]
        cards = map_cards(field.name, field.unit, job.frame, job.fwhm_arcmin, None)
        for name, array, content in (
            ("errors", "total", "rms error: noise, foregrounds and chance"),
            ("noise", "noise", "rms error: noise alone"),
        ):
            found[f"{name}/{field.name}.fits"] = maps[array], job.nside, {**cards, "CONTENT": (content, "")}
        cards = map_cards(field.name, "", job.frame, None, None)
        found[f"confidence/{field.name}.fits"] = (
            maps["trusted"],
            job.nside,
            {**cards, "CONTENT": ("1 where the map is trusted", "")},
        )
    subtracted = "per-mode model" if job.has_model else "local fields"
    for c in job.channels:
        cards = map_cards(c.name, str(c.unit), job.frame, residual_fwhm(job), c.frequency_ghz)
        cards = {**cards, "CONTENT": (f"data - {subtracted}", "smoothed further by BEAMFWHM")}
        found[f"residuals/{c.name}.fits"] = (
            context[group("residuals", c.name)]["T"],
            job.residual_nside,
            cards,
        )
    if seen := seen_array(context, nside := job.input_nsides[-1]):
        found["mask.fits"] = seen, nside, map_cards("mask", "", job.frame, None, None)
    return [map_file(name, *content) for name, content in found.items()]


def map_file(name: str, array: StoredArray, nside: int, cards: Cards) -> Product:
    return _file(name, _write_fits, array, nside, cards)


def _write_fits(file: IO[bytes], array: StoredArray, nside: int, cards: Cards) -> None:
    blocks = map(array.span, spans(array.shape[0], array.grid.chunks[0]))
    write_map(file, nside, np.result_type(array.dtype, np.float32), blocks, cards)


def _text_files(context: Context) -> list[Product]:
    label = f", {PER_MODE_LABEL}" if context.job.coupled_iterations else ""
    spectra, errors = context["spectra"], context["errors"]
    tables: list[tuple[str, str, str, dict[str, StoredArray], int | None]] = []
    if context.job.has_model:
        tables.append(
            ("chi2.txt", f"chi2 a mode{label}", "1", {n: errors[n] for n in ("chi2", "chi2_expected")}, None)
        )
    for i, field in enumerate(context.job.fields):
        title = f"Unbiased power spectrum of {field.name}, without beam, with 1-sigma errors{label}"
        columns = {"C_l": spectra["TT"], "sigma": spectra["sigma"]}
        tables.append((f"spectra/{field.name}.txt", title, field.unit, columns, i))
        title = (
            f"Response of the map of {field.name}: its cross-spectrum with the truth, over the truth's{label}"
        )
        tables.append((f"spectra/{field.name}_response.txt", title, "1", {"response": errors["response"]}, i))
        title = f"Power spectrum of the error in {field.name}, without beam{label}"
        tables.append((f"errors/{field.name}.txt", title, field.unit, {"C_l": errors["TT"]}, i))
    return [_file(name, _write_text, *content) for name, *content in tables]


def _write_text(
    file: IO[bytes], title: str, unit: str, columns: dict[str, StoredArray], index: int | None
) -> None:
    values = {label: array[:] if index is None else array[:, index] for label, array in columns.items()}
    file.write(spectrum_text(title, unit, **values))


def _write_json(file: IO[bytes], content: Any) -> None:
    file.write(json.dumps(content, indent=1).encode() + b"\n")
