"""How much E gets into B under the analysis taper. A sharp mask, or holes in it, would pass for tensors."""

from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, Summary, synthesis, task
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.spectra.power import auto_power
from daskmem.kernels.sphere.modes import Span, is_real
from daskmem.stages.analysis.geometry import best_noise, read_geometry, stored_geometry
from daskmem.stages.analysis.taper import analysis_taper, is_tapered
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.spectra.cross_spectra import summed_power
from daskmem.stages.spectra.taper import SoftTaper
from daskmem.stages.stage import Fitting, stage

_CHECKED_LMAX = 512  # above this, lensing's B has grown beyond a taper's leak


@stage(
    "tapering",
    "analysis/leakage",
    analysis_taper,
    stored_geometry,
    channel_noise,
    when=lambda job: job.spin and is_tapered(job),
    per="run",
)
def leakage(context: Fitting) -> list[Product]:
    """No arrays. By octave, the summary has the B of a sky of E alone, over BB's least possible error."""
    job, nside, beam = context.job, context.job.input_nsides[-1], context.job.windows.max(axis=1)
    power = (cmb_spectrum(job.lmax, "BB") + best_noise(context)) * beam**2 * (np.arange(job.lmax + 1) > 1)
    window = np.sqrt(cmb_spectrum(job.lmax, "EE")) * beam
    return [
        context.product(
            "", _measure, analysis_taper(context, nside), nside, window, power, stored_geometry(context)
        )
    ]


def _measure(
    draft: Draft, taper: SoftTaper, nside: int, window: np.ndarray, power: np.ndarray, geometry: Sealed
) -> Delayed:
    plan, lmax = draft.plan, len(window) - 1
    top = min(lmax, _CHECKED_LMAX, 7 * nside // 4)
    pixels, alm = (
        draft.scratch(plan.map_layout(nside, float, 2)),
        draft.scratch(plan.mode_layout(top, spin=2)),
    )
    mapped = synthesis(draft, partial(_e_alone, lmax), lmax, window, nside, pixels.put, spin=2)
    draft.compute(taper.analysis(draft, pixels.span, nside, top, alm.put, False, after=mapped))
    return task(_compare, power, geometry, leak=summed_power(plan, auto_power, [alm.at(1).span], top))


def _e_alone(lmax: int, modes: Span) -> np.ndarray:
    """Of unit power. The phases follow from the modes' numbers, and so do not depend on the chunks."""
    phases = np.exp(2j * np.pi * (1e5 * np.sin(np.arange(*modes) + 1.0) % 1))
    return np.where(is_real(lmax, modes), np.sign(phases.real), phases) * np.array([[1], [0]])


def _compare(power: np.ndarray, stored: Sealed, leak: np.ndarray) -> Summary:
    geometry, octaves = read_geometry(stored, len(power) - 1), []
    ratio = leak[:, 0] / geometry.mean_square / geometry.coupling("BB").couple(power[:, None])[: len(leak), 0]
    for start in (2**k for k in range(1, len(leak).bit_length()) if 2**k < len(leak)):
        modes = geometry.sky_fraction * geometry.count[start : min(2 * start, len(leak)), 0]
        sigmas = ratio[start : 2 * start] @ modes / np.sqrt(2 * modes.sum())
        octaves.append([start, start + len(modes), float(sigmas)])
    return {"octaves": octaves}
