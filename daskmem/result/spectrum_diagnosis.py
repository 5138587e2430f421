"""Spectra that cannot be true."""

from itertools import pairwise

import numpy as np

from daskmem.base.errors import Findings
from daskmem.engine import Sealed
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.result.channel_diagnosis import agreement_rows
from daskmem.stages.agreement.table import agreement
from daskmem.stages.estimates.local_spectra import local_spectra
from daskmem.stages.estimates.spectra import between_parts, field_spectra
from daskmem.stages.stage import Fitting

_SIGMAS = 6
_FIRST = 8  # the errors below this l are only rough
_PAST_THE_BUMP = 20  # from this l on, even r = 1 gives far less B than E
_RIVAL = 0.5  # BB over EE
_QUIET = 0.85  # the noise power that a channel shows, over the stated one


def diagnose_spectra(run: Fitting, findings: Findings) -> None:
    for spin in run.spins:
        with findings.about_spin(spin.job.spin):
            for row, field in enumerate(spin.job.fields):
                if row in spin.job.under_priors:
                    continue
                if field.kind == "cmb" or row in spin.job.local:
                    _notice_negative(spin, row, findings)
                if field.kind == "cmb" and spin.job.spin:
                    _notice_b(spin, row, findings)
                    _notice_te(run, field.name, findings)


def _amplitude(power: np.ndarray, sigma: np.ndarray, shape: np.ndarray | float = 1) -> tuple[float, float]:
    """The best factor on that `shape` (l), and its error."""
    weight = np.divide(shape, sigma**2, out=np.zeros(len(sigma)), where=sigma > 0)
    total = np.sum(weight * shape) + 1e-300
    return float(weight @ np.nan_to_num(power) / total), float(total**-0.5)


def _spectrum(product: Sealed, row: int, name: str = "TT") -> np.ndarray:
    """(2, l): C_l and its error."""
    return np.array([product[name][:, row], product["sigma"][:, row]])


def _notice_negative(spin: Fitting, row: int, findings: Findings) -> None:
    job, found = spin.job, []
    edges = [_FIRST, *(2**k for k in range(5, 20) if 1.5 * 2**k < job.lmax), job.lmax + 1]
    for part in spin.parts if job.lmax > _FIRST else ():
        power, sigma = _spectrum(field_spectra(part), row)
        if row in job.local:  # the weights' bias, which was taken out, is poorly known where noise rules
            power += local_spectra(part, job.fields[row].name)["bias"][:].clip(0)
        for start, stop in pairwise(edges):
            level, error = _amplitude(power[start:stop], sigma[start:stop], sigma[start:stop].clip(max=1e30))
            found.append((level / error, 2 * part.part, start, stop))
    if not found or min(found)[0] > -_SIGMAS:
        return
    sigmas, pair, start, stop = min(found)
    quiet = [repr(own["name"]) for own in agreement_rows(spin) if (own["noise"] or 1) < _QUIET]
    cause = "the stated noise is too high" + (
        f", most likely in channels {', '.join(quiet)}" if quiet else ""
    )
    if job.has_splits:
        cause = "the splits' difference holds sky" + ("" if job.split.all() else f", or {cause}")
    if row not in job.local and job.given_prior.any():
        cause += ", or a given spectrum is too large"
    findings.notice(
        f"{pair} of {job.fields[row].name} is negative by {-sigmas:.0f} sigma at l = {start} to {stop - 1}, "
        f"which no sky gives: {cause}"
    )


def _notice_b(spin: Fitting, row: int, findings: Findings) -> None:
    (ee, e_sigma), (bb, b_sigma) = (_spectrum(field_spectra(p), row)[:, _PAST_THE_BUMP:] for p in spin.parts)
    sigma = np.hypot(e_sigma, b_sigma)
    (e_power, _), (b_power, _) = _amplitude(ee, sigma), _amplitude(bb, sigma)
    weights = np.divide(1, sigma**2, out=np.zeros(len(sigma)), where=sigma > 0)
    error = np.linalg.norm(np.where(weights > 0, b_sigma, 0) * weights) / (weights.sum() + 1e-300)
    # Such a B is uneven, and may leave little sky trusted. So the table of agreement measures it too.
    ratio = agreement(spin).summary["b_over_e"] if spin.has(agreement) else 0
    ratio = max(ratio, b_power / e_power if e_power > 0 and b_power > _SIGMAS * error else 0)
    if ratio > _RIVAL:
        findings.notice(
            f"BB of {spin.job.fields[row].name} is {ratio:.2g} times its EE, not a few percent. "
            'Every map may have the other sign of U: then set convention = "IAU", or "COSMO". Or Q and U '
            "were swapped, or rotated to this frame as scalars; or much noise or foreground is left"
        )


def _notice_te(run: Fitting, name: str, findings: Findings) -> None:
    """Negating Q and U leaves EE and BB as they are."""
    first, last = run.jobs[0], run.jobs[-1]
    if first is last or name not in first.field_names or run.job.lmax <= _PAST_THE_BUMP:
        return
    product = between_parts(run, f"TE {name}" if name in last.local_names else "TE")
    power, sigma = _spectrum(product, product.summary["fields"].index(name), "C_l")[:, _PAST_THE_BUMP:]
    level, error = _amplitude(power, sigma, cmb_spectrum(run.job.lmax, "TE")[_PAST_THE_BUMP:])
    if -2 < level < -max(0.5, _SIGMAS * error):
        findings.notice(
            f"TE of {name} is {level:.2f} +- {error:.2f} times the real CMB's: Q and U seem to be negated in "
            "every map, or else I is"
        )
