"""A user's own maps in place of simulated ones."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from daskmem.errors import Findings, InputError
from daskmem.io.sources import Source
from daskmem.kernels.rings import containing_pixels
from daskmem.run.reading import anchored
from daskmem.run.resolve.components import law_of
from daskmem.run.resolve.map_units import settle_unit
from daskmem.run.resolve.maps import open_map
from daskmem.run.schema import Model, suggestion
from daskmem.run.values import Map, MapFile
from daskmem.simulator.sky import COMPONENTS
from daskmem.sky.bands import Band
from daskmem.sky.units import recognise_unit


class _Template(Model):
    map: Map


def load_templates(
    templates: Mapping[str, Any], names: tuple[str, ...], nside: int, findings: Findings
) -> dict[str, np.ndarray]:
    """Each as a whole sky (pixel) at `nside`, in its field's unit."""
    maps = {}
    for name, given in templates.items():
        with findings.about(f"template {name!r}"):
            if name not in names:
                raise InputError(f"there is no such ingredient; {suggestion(name, list(names))}")
            given = anchored(_Template(map=given), Path.cwd()).map
            source = open_map(given, findings)
            if source.frame not in ("", "G"):
                raise InputError(f"{source} is not in Galactic coordinates; rotate it")
            values = np.asarray(source.read((0, 12 * source.nside**2)), float)
            if np.isnan(values).any() or (name.endswith(("_temperature", "_peak")) and values.min() < 1):
                raise InputError(
                    f"{source} must have a value in every pixel (above 1 K, or 1 GHz for a peak)"
                )
            maps[name] = _regridded(values, source.nside, nside) * _unit_factor(name, given, source, findings)
    return maps


def _regridded(values: np.ndarray, nside_in: int, nside: int) -> np.ndarray:
    if nside_in <= nside:
        return values[containing_pixels(nside, (0, 12 * nside**2), nside_in)]
    parents = containing_pixels(nside_in, (0, len(values)), nside)
    return np.bincount(parents, values) / np.bincount(parents)


def _unit_factor(name: str, given: Any, source: Source, findings: Findings) -> float:
    name = "synchrotron" if name in ("spinning_dust", "radio") else name  # all are uK_RJ at 30 GHz
    law = law_of(COMPONENTS[name]) if name in COMPONENTS else None
    if (
        law is None
        or not (isinstance(given, MapFile) or source.unit)
        or (own := recognise_unit(law.unit)) is None
    ):
        return 1.0
    unit = settle_unit(given.unit if isinstance(given, MapFile) else None, source.unit, source, findings)
    ghz = getattr(law, "reference_ghz", None)
    if unit is None or unit.kind == "temperature":
        factor = unit.scale / own.scale if unit else 1.0
        findings.notice(f"{source} does not fully state its unit, and is taken as {factor:g} {own}")
        return factor
    if unit.power != 1 or (ghz is None and unit.kind != "cmb"):
        raise InputError(f"{source} is in {unit}, which cannot be turned into {own}")
    return Band.single(ghz or 100.0).conversion(unit, own)
