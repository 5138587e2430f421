"""The priors that the user gives, and the blocks of fields that are left to fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from daskmem.base.errors import Findings, InputError
from daskmem.io.fits_files import blaming, first_bytes
from daskmem.io.tables.spectrum_files import DIMENSIONLESS, read_spectrum
from daskmem.kernels.per_mode.prior_fit import Block
from daskmem.run.resolve.map_units import settle_unit
from daskmem.run.resolve.maps import notice_checksums
from daskmem.run.table_keys import Prior
from daskmem.run.values import FileRef, SpectrumRef
from daskmem.sky.bands import Band
from daskmem.sky.constants import T_CMB
from daskmem.sky.fields import GALACTIC, Field
from daskmem.sky.quantities import bare, unit_of
from daskmem.sky.units import parse_unit, recognise_unit


def given_spectra(given: Any, field: Field, lmax: int, spin: int, findings: Findings) -> np.ndarray:
    """C_l (part, l), in the field's unit squared."""
    if not spin:
        return given_spectrum(given, field, lmax, findings)[None]
    both = [given] * 2 if isinstance(given, SpectrumRef) else given
    if len(both) != 2 or (isinstance(given, SpectrumRef) and given.column is not None):
        raise InputError("should be a file with EE and BB columns, a list of two, or an array (2, l)")
    spectra = [
        given_spectrum(own, field, lmax, findings, pair) for own, pair in zip(both, ("EE", "BB"), strict=True)
    ]
    return np.array(spectra) * (np.arange(lmax + 1) > 1)


def given_spectrum(
    given: Any, field: Field, lmax: int, findings: Findings, pair: str = "TT", alone: bool = False
) -> np.ndarray:
    """If the `pair` is wanted `alone`, a file's only spectrum need not be named after it."""
    is_file = isinstance(given, SpectrumRef)
    spectrum = (
        _from_file(given, field, pair, alone, findings) if is_file else _from_array(given, field, findings)
    )
    where = given.file if is_file else "the array"
    if spectrum.ndim != 1:
        raise InputError(f"{where} must be C_l by l, not of shape {spectrum.shape}")
    if len(spectrum) <= lmax:
        raise InputError(
            f"{where} ends at l = {len(spectrum) - 1}, before lmax = {lmax}; extend it, or lower lmax"
        )
    spectrum = spectrum[: lmax + 1]
    if len(bad := np.flatnonzero(~(np.isfinite(spectrum) & (spectrum >= 0)))):
        raise InputError(
            f"{where} is {spectrum[bad[0]]:g} at l = {bad[0]}; a prior is finite and not negative"
        )
    if pair != "TT":
        return spectrum
    ell = np.arange(2, min(lmax, 30) + 1)
    plateau = np.mean(spectrum[ell] * ell * (ell + 1) / (2 * np.pi))
    if field.kind == "cmb" and not 30 < plateau < 3e4:
        findings.notice(
            f"{where} gives D_l = {plateau:.3g} uK^2 at low l, where the CMB has 1000; check unit and form"
        )
    if field.kind in GALACTIC and spectrum[0] == 0:
        findings.notice(
            f"{where} has no monopole, so this component's mean is held at 0 and goes to other fields; "
            "give C_l from l = 0, unless the maps' means are subtracted"
        )
    return spectrum


def _from_array(given: Any, field: Field, findings: Findings) -> np.ndarray:
    return np.asarray(bare(given), float) * _array_factor(given, field, findings)


def _array_factor(given: Any, field: Field, findings: Findings) -> float:
    if not (stated := unit_of(given)):
        return 1.0
    if (unit := recognise_unit(stated)) is None or unit.power != 2:
        raise InputError(f"the array is in {stated}, but a power spectrum is in the square of {field.unit}")
    return _unit_factor("the array", None, stated, field, findings)


def _from_file(given: SpectrumRef, field: Field, pair: str, alone: bool, findings: Findings) -> np.ndarray:
    found = read_spectrum(given.file, given.column, pair, or_only=alone)
    notice_checksums(given.file, findings)
    if given.form and found.form and given.form != found.form:
        raise InputError(
            f"{given.file} says that it holds {found.form}, but the run says {given.form}; correct one"
        )
    if not (form := given.form or found.form):
        raise InputError(
            f"{given.file} does not say whether it holds C_l or D_l; "
            f'write {{ file = ..., form = "C_l" }} or "D_l"'
        )
    if found.ell[0] > 2:
        raise InputError(f"{given.file} starts at l = {found.ell[0]:g}; a prior must start at l = 0, 1 or 2")
    ell = np.arange(int(found.ell[-1]) + 1)
    values = np.interp(ell, found.ell, found.values, left=0)
    if form == "D_l":
        values *= np.divide(2 * np.pi, ell * (ell + 1), out=np.zeros(len(ell)), where=ell > 0)
    return values * _unit_factor(given.file, given.unit, found.unit, field, findings)


def _unit_factor(where: object, stated: str | None, in_file: str, field: Field, findings: Findings) -> float:
    """From the file's unit to the field's, squared."""
    own = recognise_unit(field.unit)
    if own is None:  # the Compton parameter, or a line's strength
        if recognise_unit(stated or in_file):
            raise InputError(
                f"{where} is in {stated or in_file}, but this prior must be in ({field.unit})^2, with no unit"
            )
        return 1.0
    if (stated or in_file) == DIMENSIONLESS:
        if own.kind != "cmb" or recognise_unit(in_file):
            raise InputError(f"{where} cannot be dimensionless; this prior is in {own} squared")
        return (T_CMB / own.scale) ** 2
    unit = settle_unit(stated, in_file, where, findings) if in_file != DIMENSIONLESS else None
    if unit is None and in_file == DIMENSIONLESS:
        raise InputError(f"{where} says that it is dimensionless, but the run says unit = {stated!r}")
    if unit is None:
        findings.notice(f"{where} states no unit, so it is taken as ({own})^2; set its `unit` to be sure")
        return 1.0
    if unit.kind == "temperature":
        if own.kind != "cmb":
            findings.notice(f"{where} is in {unit}, taken as Rayleigh-Jeans at {field.reference_ghz:g} GHz")
        return (unit.scale / own.scale) ** 2
    if field.reference_ghz is None and unit.kind != "cmb":
        raise InputError(f"{where} is in {unit}, but this prior must be in CMB temperature")
    return Band.single(field.reference_ghz or 100.0).conversion(parse_unit(str(unit)), own) ** 2


def given_covariance(
    prior: Prior, fields: list[Field], lmax: int, findings: Findings
) -> tuple[list[int], np.ndarray]:
    """The indices of the prior's fields among `fields`, and their covariance (l, field, field)."""
    names = [field.name for field in fields]
    if unknown := [name for name in prior.fields if name not in names or prior.fields.count(name) > 1]:
        raise InputError(
            f"{', '.join(unknown)}: each of `fields` must be a different one of {', '.join(names)}"
        )
    values = prior.covariance
    if isinstance(values, FileRef):
        if first_bytes(values.file, 6) != b"\x93NUMPY":
            raise InputError(f"{values.file} is not a NumPy .npy file")
        with blaming(values.file):
            values = np.load(values.file, mmap_mode="r")
    count = len(prior.fields)
    if values is None or values.shape[1:] != (count, count) or len(values) <= lmax:
        raise InputError(
            f"covariance must have the shape ({lmax + 1} or more, {count}, {count}), not {np.shape(values)}"
        )
    factors = np.sqrt([_array_factor(values, fields[names.index(name)], findings) for name in prior.fields])
    covariance = np.array(bare(values)[: lmax + 1], float) * np.outer(factors, factors)
    if not np.isfinite(covariance).all():
        raise InputError("covariance must be finite")
    rms = np.sqrt(np.abs(np.einsum("lii->li", covariance)))
    scale = np.where(rms > 0, rms, 1)
    correlation = covariance / scale[:, :, None] / scale[:, None, :]
    bad = (np.abs(correlation - correlation.mT).max(axis=(1, 2)) > 1e-6) | (
        np.linalg.eigvalsh(correlation)[:, 0] < -1e-6
    )
    if bad.any():
        raise InputError(f"covariance is not symmetric and positive semi-definite at l = {bad.argmax()}")
    return [names.index(name) for name in prior.fields], (covariance + covariance.mT) / 2


def fitted_blocks(fields: list[Field], free: list[int], spin: int = 0) -> tuple[Block, ...]:
    """CMB | thermal SZ | everything Galactic | CIB | radio sources. The CMB's peaks make it wander most."""

    def of(*kinds: str) -> tuple[int, ...]:
        return tuple(i for i in free if fields[i].kind in kinds)

    blocks = (
        Block(of("cmb"), slope=0.0 if spin else -2.5, wander=2.0, lmin=2),
        Block(of("tsz"), slope=-1.5, wander=0.7),
        Block(of(*GALACTIC), slope=-2.7, wander=0.7),
        Block(of("cib"), slope=-1.0, wander=0.7),
        Block(of("radio"), slope=0.0, wander=0.3),
    )
    return tuple(replace(block, lmin=2) if spin else block for block in blocks if block.fields)
