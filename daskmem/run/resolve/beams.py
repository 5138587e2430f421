"""A channel's beam window, from a width, a file or an array."""

from typing import Any

import numpy as np

from daskmem.base.errors import Findings, InputError
from daskmem.io.tables.instrument_files import read_beam
from daskmem.run.channel_keys import Channel
from daskmem.run.resolve.maps import notice_checksums
from daskmem.run.values import BeamFile
from daskmem.sky.beams import for_spin, gaussian_beam
from daskmem.sky.quantities import number_in

_NEAR_ONE = 0.003
_NEAR_ONE_IN_A_RIMO = 0.02  # LFI's windows leave out the sidelobes, as its calibration does


def beam_of(channel: Channel, lmax: int, findings: Findings, spin: int = 0) -> np.ndarray:
    """b_l, from l = 0 to where it ends."""
    if channel.beam is None:
        return for_spin(gaussian_beam(channel.fwhm_arcmin or 0, lmax), spin)
    listed = channel.beam if isinstance(channel.beam, tuple) else [channel.beam]
    beams = [_one_beam(given, channel.frequency_ghz, lmax, spin, findings) for given in listed]
    return np.mean([beam[: min(map(len, beams))] for beam in beams], axis=0)


def _one_beam(given: Any, ghz: float, lmax: int, spin: int, findings: Findings) -> np.ndarray:
    normalise, tolerance = None, _NEAR_ONE
    if isinstance(given, BeamFile):
        beam, extension = _from_file(given, ghz, spin, findings)
        where, normalise, cure = str(given.file), given.normalise, "set normalise = true beside `file`"
        tolerance = _NEAR_ONE_IN_A_RIMO if extension.startswith("BEAMWF_0") else tolerance
    else:
        beam, where, cure = np.asarray(number_in("", given), float), "the array", "divide it by that"
        beam = _own_row(beam, spin) if beam.ndim != 1 else beam
    if len(beam) < 3 or not np.isfinite(beam).all():
        raise InputError(f"{where} must hold finite values of b_l, to l = 2 at least")
    if not beam.any():
        raise InputError(f"{where} holds only zeros{' for E' * bool(spin)}; is that column empty?")
    if np.all(np.diff(beam) == 1):
        raise InputError(f"{where} holds l, and no b_l; is that column empty?")
    message = f"{where} starts at {(start := _start_of(beam)):.4g}, where a beam window b_l starts at 1"
    if normalise and start > 0:
        beam = beam / start
    elif not 0.8 < start < 1.2:
        raise InputError(f"{message}; check `column`, or {cure}")
    elif normalise is None and abs(start - 1) > tolerance:
        findings.notice(
            f"{message}. It is used so, which changes the channel's gain; if that is wrong, {cure}"
        )
    beam = np.trim_zeros(np.r_[beam[2], beam[2], beam[2:]] if spin else beam, "b")
    if len(beam) <= lmax:
        findings.notice(
            f"{where} ends at l = {len(beam) - 1}, before lmax = {lmax}; the channel has no weight beyond"
        )
    return beam


def _own_row(beams: np.ndarray, spin: int) -> np.ndarray:
    """Of T, E, B and perhaps TE, as healpy gives them."""
    if beams.ndim != 2 or not 2 <= min(beams.shape) <= 4 < max(beams.shape):
        raise InputError(
            f"the array has the shape {beams.shape}; give b_l alone, or a row each for T, E and B"
        )
    rows = beams if len(beams) <= 4 else beams.T
    rows = rows[1:] if np.array_equal(rows[0], np.arange(rows.shape[1])) else rows  # a first one of l
    return rows[min(spin // 2, len(rows) - 1)]


def _from_file(given: BeamFile, ghz: float, spin: int, findings: Findings) -> tuple[np.ndarray, str]:
    beam, squared, extension, doubt = read_beam(given.file, ghz, given.column, given.extension, spin)
    notice_checksums(given.file, findings)
    if doubt:
        findings.notice(doubt)
    if given.squared is None and squared:
        findings.notice(
            f"{given.file} holds b_l squared, so its root is the beam; squared = true confirms it"
        )
    elif given.squared is None and squared is None:
        findings.notice(
            f"{given.file} is called a window, which may mean b_l squared. It is taken as b_l; "
            "set squared = true or false beside `file`"
        )
    is_squared = squared if given.squared is None else given.squared
    return np.sqrt(np.maximum(beam, 0)) if is_squared else beam, extension


def _start_of(beam: np.ndarray) -> float:
    """b_0. Tables that begin at l = 1 or 2 have it as 0 or as a copy, and a wide beam has fallen by then."""
    first = 0 if beam[0] not in (0, beam[1]) else 1 if beam[1] not in (0, beam[2]) else 2
    if not first or len(beam) < first + 2 or not 0.5 * beam[first] < beam[first + 1] <= beam[first]:
        return float(beam[first])
    fall = beam[first] / beam[first + 1]
    return float(beam[first] * fall ** (first / 2))  # as a Gaussian would
