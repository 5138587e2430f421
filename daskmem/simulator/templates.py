"""A user's own maps in place of simulated ones."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from daskmem.base.errors import Findings, InputError
from daskmem.io.maps.sources import Source
from daskmem.kernels.sphere.rings import containing_pixels
from daskmem.run.reading import anchored
from daskmem.run.resolve.components import law_of
from daskmem.run.resolve.map_units import settle_unit
from daskmem.run.resolve.maps import open_map
from daskmem.run.resolve.stokes import intensity_of, q_and_u
from daskmem.run.schema import Model, suggestion
from daskmem.run.values import MapFile, StokesMap
from daskmem.simulator.polarised import POLARISED
from daskmem.simulator.sky import COMPONENTS
from daskmem.sky.bands import Band
from daskmem.sky.units import recognise_unit


class _Template(Model):
    map: StokesMap


def load_templates(
    templates: Mapping[str, Any], names: tuple[str, ...], nside: int, polarised: bool, findings: Findings
) -> dict[str, np.ndarray]:
    """Each as a whole sky (pixel) at `nside`, in its field's unit. Its Q and U are "<name>_p"."""
    maps = {}
    for name, given in templates.items():
        with findings.about(f"template {name!r}"):
            if name not in names:
                raise InputError(f"there is no such ingredient; {suggestion(name, list(names))}")
            given = anchored(_Template(map=given), Path.cwd()).map
            both = q_and_u(given, "COSMO", False, findings) if polarised and name in POLARISED else None
            source = open_map(given := intensity_of(given), findings, "hits" if name == "hits" else "sky")
            if source.frame not in ("", "G"):
                raise InputError(f"{source} is not in Galactic coordinates; rotate it")
            values = np.asarray(source.read((0, 12 * source.nside**2)), float)
            if name == "hits" and not 0 <= (values := np.nan_to_num(values)).min() < values.sum():
                raise InputError(f"{source} must have some hits, and none below 0")
            if np.isnan(values).any() or (name.endswith(("_temperature", "_peak")) and values.min() < 1):
                raise InputError(
                    f"{source} must have a value in every pixel (above 1 K, or 1 GHz for a peak)"
                )
            factor = _unit_factor(name, given, source, findings)
            maps[name] = _regridded(values, source.nside, nside) * factor
            if both:
                rows = open_map(both, findings).read((0, len(values))).astype(float)
                if np.isnan(rows).any():
                    raise InputError(f"{source} must have Q and U in every pixel")
                maps[f"{name}_p"] = np.array([_regridded(row, source.nside, nside) for row in rows]) * factor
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
