"""The noise power that the splits show, and the run's noise with that correction."""

from typing import Any

import numpy as np

from daskmem.engine import Product, in_one_task
from daskmem.io.store.layout import whole
from daskmem.kernels.noise.realisation import smooth_spectrum, worst_mismatch
from daskmem.stages.channels.alm import cross_spectra
from daskmem.stages.channels.differences import HALF_DIFFERENCES
from daskmem.stages.channels.ring_sums import ring_summaries
from daskmem.stages.noise.stated import Noise, stated_noise
from daskmem.stages.spectra.cross_spectra import CrossSpectra
from daskmem.stages.stage import Fitting, stage, view

_SPECTRA = cross_spectra(HALF_DIFFERENCES)


@stage("splits", "split_noise", _SPECTRA, stated_noise, ring_summaries, when=HALF_DIFFERENCES.when)
def split_noise(context: Fitting) -> list[Product]:
    """correction (l, channel) to N. The summary says where a stated noise is wrong."""
    job, noise, spectra = context.job, stated_noise(context), [_SPECTRA(part) for part in context.parts]
    stated = [channel.states_noise for channel in job.channels]
    inputs = noise.power, noise.white, ring_summaries(context, "unevenness"), job.split, stated
    layouts = {"correction": whole(ell=job.lmax + 1, channel=len(stated))}
    return [context.product("", in_one_task, layouts, _measure, spectra, *inputs)]


@view(stated_noise, split_noise)
def channel_noise(context: Fitting) -> Noise:
    """What every fit takes the noise to be."""
    return stated_noise(context, split_noise(context)["correction"][:] if context.has(split_noise) else 1.0)


@view(channel_noise)
def shared_noise(context: Fitting) -> Noise:
    """That in the data's cross-spectra, which only the shared channels are in."""
    noise, is_shared = channel_noise(context), context.job.is_shared
    return noise._replace(power=np.where(is_shared, noise.power, np.inf), white=noise.white * is_shared)


def _measure(
    parts: list[CrossSpectra],
    noise: np.ndarray,
    white: np.ndarray,
    unevenness: np.ndarray,
    split: np.ndarray,
    stated: list[bool],
) -> dict[str, Any]:
    """A stated noise that the splits do not contradict stays as it is."""
    couplings, alive = [spectra.coupling() for spectra in parts], np.isfinite(noise)
    ratios = np.mean(
        [
            np.einsum("lcc->lc", spectra.values()) / coupling.couple_noise(noise, white)
            for spectra, coupling in zip(parts, couplings, strict=True)
        ],
        axis=0,
    )
    share = sum(coupling.sky_fraction for coupling in couplings)
    correction, mismatches = np.ones_like(noise), dict[int, Any]()
    for i in np.flatnonzero(split & (alive.sum(axis=0) > 3)).tolist():
        part = slice(np.flatnonzero(alive[:, i])[-1] + 1)
        modes, ratio = (2 * np.arange(part.stop) + 1) * share * alive[part, i], ratios[part, i]
        mismatch = worst_mismatch(ratio, modes / unevenness[i] + 1e-9)
        if mismatch or not stated[i]:
            correction[part, i] = smooth_spectrum(ratio, modes / unevenness[i])
        mismatches[i] = mismatch if stated[i] else None
    return {"correction": correction, "mismatches": [mismatches.get(i) for i in range(len(split))]}


def mismatch_text(ratio: float, start: int, stop: int) -> str:
    return f"its splits show {ratio:.3g} times the stated noise power at l = {start} to {stop - 1}"
