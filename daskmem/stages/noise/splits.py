"""The half-differences' cross-spectra, and the noise spectrum that they show."""

from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.recipes import in_one_task
from daskmem.engine.tasks import task
from daskmem.io.store.layout import whole
from daskmem.io.store.reading import group
from daskmem.kernels.noise.realisation import smooth_spectrum, worst_mismatch
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.alm import tapered_recipe
from daskmem.stages.channels.levels import OFFSET_TERMS, levels
from daskmem.stages.channels.ring_sums import noise_power, ring_summaries, white_noise
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.context import Context
from daskmem.stages.footprint.cut import sky_fraction
from daskmem.stages.passage import alm_product
from daskmem.stages.spectra.cross_spectra import mask_coupling, spectra_product


def differences(context: Context, kind: str = "levels") -> list[StoredChannel]:
    """In place of the channels' maps. Those with no splits have zeros."""
    found = context.get("difference_levels")
    return [
        StoredChannel.of(context, channel).with_sky(
            maps.arrays.get("half_difference"), found.summary[kind][i] if found else None
        )
        for i, (channel, maps) in enumerate(
            zip(context.job.channels, context.by_channel("maps"), strict=True)
        )
    ]


def difference_levels(context: Context) -> list[Product]:
    """difference_levels: no arrays. Its summary has the run's kind of `levels`, and those `under_taper`.

    Splits may differ in zero level and dipole. That is no noise, and a taper would spread it to other l.
    """
    job = context.job
    terms = {"levels": OFFSET_TERMS[job.subtract]}
    if sky_fraction(context) < 1:
        terms["under_taper"] = OFFSET_TERMS["none" if job.spin else "dipole"]
    return [Product("difference_levels", _levels, differences(context), terms, bool(job.local))]


def _levels(draft: Draft, channels: list[StoredChannel], terms: dict[str, int], with_mean: bool) -> Delayed:
    found = {
        kind: [levels(draft.plan, c, count, with_mean) for c in channels] for kind, count in terms.items()
    }
    return task(dict, **found)


def transforms(context: Context) -> list[Product]:
    """difference_alm: T (channel, mode); or on a cut sky, tapered_difference/<channel>: T (mode)."""
    if sky_fraction(context) == 1:
        return [alm_product(context, "difference_alm", differences(context))]
    return [
        Product(group("tapered_difference", c.name), tapered_recipe, stored, context.job.lmax)
        for c, stored in zip(context.job.channels, differences(context, "under_taper"), strict=True)
        if stored.sky
    ]


def difference_spectra(context: Context) -> list[Product]:
    """difference_spectra: as cross_spectra."""
    if sky_fraction(context) == 1:
        readers = context.own_rows("difference_alm")
    else:
        tapered = (context.get(group("tapered_difference", channel.name)) for channel in context.job.channels)
        readers = [context.own(alm["T"]).span if alm else _zeros for alm in tapered]
    return [spectra_product(context, "difference_spectra", readers, np.zeros(len(readers)))]


def _zeros(modes: Span) -> np.ndarray:
    return np.zeros(modes[1] - modes[0], complex)


def split_noise(context: Context) -> list[Product]:
    """split_noise: correction (l, channel) to N. Its summary says where a stated noise is wrong."""
    job = context.job
    stated = [channel.states_noise for channel in job.channels]
    inputs = (
        noise_power(context),
        white_noise(context),
        ring_summaries(context, "unevenness"),
        job.split,
        stated,
    )
    spectra = [part["difference_spectra"] for part in context.parts]
    layouts = {"correction": whole(ell=job.lmax + 1, channel=len(stated))}
    return [Product("split_noise", in_one_task, layouts, _measure, spectra, *inputs)]


def _measure(
    parts: list[Sealed],
    noise: np.ndarray,
    white: np.ndarray,
    unevenness: np.ndarray,
    split: np.ndarray,
    stated: list[bool],
) -> dict[str, Any]:
    """A stated noise that the splits do not contradict stays as it is."""
    couplings, alive = list(map(mask_coupling, parts)), np.isfinite(noise)
    ratios = np.mean(
        [
            np.einsum("lcc->lc", spectra["TT"][:])
            / (coupling.couple_noise(noise, white) if coupling else noise)
            for spectra, coupling in zip(parts, couplings, strict=True)
        ],
        axis=0,
    )
    share = sum(coupling.sky_fraction if coupling else 1 for coupling in couplings)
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
