"""A channel's noise spectrum, from a table or an array, at every l."""

from dataclasses import replace

import numpy as np

from daskmem.base.errors import Findings, InputError
from daskmem.io.tables.spectrum_files import read_noise_spectrum
from daskmem.run.resolve.map_units import settle_unit
from daskmem.run.resolve.maps import notice_checksums
from daskmem.run.values import SpectrumRef
from daskmem.sky.bands import Band
from daskmem.sky.quantities import bare, unit_of
from daskmem.sky.units import Unit

_MOST_ROWS = 6  # of an array that has one for each spectrum, as healpy's have
_STEEPEST = -4  # the slope with which a table is carried on below its first bin
_LIKE_D_L = 1.5  # a slope. White noise has 0 as N_l, and 2 as D_l


def noise_spectrum(
    given: object, unit: Unit, band: Band, top: int, spin: int, findings: Findings
) -> np.ndarray:
    """N_l to `top`, in the map's unit squared. l = 0 and 1 are as l = 2, unless they are given."""
    if isinstance(given, SpectrumRef):
        (power, in_file), where, stated = _from_file(given, top, spin, findings), str(given.file), given.unit
    else:
        power, where, stated, in_file = np.array(bare(given), float), "the array", None, unit_of(given)
        if power.ndim == 2 and 1 < len(power) <= min(_MOST_ROWS, power.shape[1] - 1):
            power = power[spin // 2]
    if power.ndim != 1 or len(power) <= top:
        raise InputError(f"{where} must hold N_l from l = 0, 1 or 2 to {top}; it has the shape {power.shape}")
    for low in (1, 0):
        power[low] = power[low] if power[low] > 0 else power[low + 1]
    if len(bad := np.flatnonzero(~(np.isfinite(power) & (power > 0))[2 : top + 1])):
        raise InputError(
            f"{where} is {power[bad[0] + 2]:g} at l = {bad[0] + 2}; noise is finite and positive"
        )
    own = settle_unit(stated, in_file, where, findings)
    if own is None and isinstance(given, SpectrumRef):
        findings.notice(f"{where} states no unit, so it is taken as ({unit})^2; set its `unit` to be sure")
    if own and own.kind == "temperature":
        own = replace(own, kind="rj" if unit.kind == "rj" else "cmb")
    return power[: top + 1] * band.conversion(own or unit, unit) ** 2


def _from_file(given: SpectrumRef, top: int, spin: int, findings: Findings) -> tuple[np.ndarray, str]:
    """N_l (l), and the unit that the file states."""
    found, doubt = read_noise_spectrum(given.file, given.column, spin)
    notice_checksums(given.file, findings)
    if doubt:
        findings.notice(doubt)
    form, unit, (ell, values) = given.form or found.form, found.unit, (found.ell, found.values)
    if given.form and found.form not in ("", given.form):
        raise InputError(f"{given.file} says that it holds {found.form}, but the run says {given.form}")
    if not form and _rises_as_d_l(ell, values, top):
        form = "D_l" if found.has_camb_columns else "C_l"
        findings.notice(
            f"{given.file} rises as D_l would, and is taken as {'D_l' if form == 'D_l' else 'N_l'}; "
            'set form = "D_l" or "C_l" beside `file` to be sure'
        )
    if form == "D_l":
        values = values * 2 * np.pi / np.maximum(ell * (ell + 1), 1)
        unit = unit or "uK_CMB^2" * found.has_camb_columns
    if len(ell) > 1 and ell[0] > 2 * (ell[1] - ell[0]) + 2:
        findings.notice(f"{given.file} starts at l = {ell[0]:g}, and is carried on below as a power law")
    return _at_every_l(ell, values, top), unit


def _rises_as_d_l(ell: np.ndarray, values: np.ndarray, top: int) -> bool:
    upper = (ell > top / 4) & (ell <= top) & (values > 0)
    return bool(upper.sum() > 2 and np.polyfit(np.log(ell[upper]), np.log(values[upper]), 1)[0] > _LIKE_D_L)


def _at_every_l(ell: np.ndarray, values: np.ndarray, top: int) -> np.ndarray:
    """A binned table is interpolated in log-log. Its last bin reaches one width beyond its centre."""
    width = ell[-1] - ell[-2] if len(ell) > 1 else 0
    every = np.arange(int(ell[-1] + width * (width > 1)) + 1)
    if np.array_equal(ell, every[int(ell[0]) :]) and ell[0] <= 2:
        return np.interp(every, ell, values, left=0)
    ell, values = ell[ell >= 2], values[ell >= 2]
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values > 0)))) and ell[bad[0]] <= top:
        raise InputError(f"it is {values[bad[0]]:g} at l = {ell[bad[0]]:g}; noise is finite and positive")
    known = slice(bad[0] if len(bad) else None)
    x, y, at = np.log(ell[known]), np.log(values[known]), np.log(np.maximum(every, 2))
    if len(x) < 2:
        raise InputError("it needs two or more rows from l = 2 on")
    slope = np.clip((y[1] - y[0]) / (x[1] - x[0]), _STEEPEST, 0)
    return np.exp(np.interp(at, x, y) + slope * np.minimum(at - x[0], 0))
