"""Fitting the laws, and then each source's power in every band."""

from typing import Any, NamedTuple

import numpy as np

from daskmem.engine import Product, Sealed, in_one_task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import Axis, Layout, whole
from daskmem.kernels.priors.bands import COARSE, count_begun
from daskmem.kernels.priors.laws import fit_laws
from daskmem.kernels.priors.nodes import node_nside
from daskmem.kernels.priors.powers import band_variance, fit_bands
from daskmem.kernels.priors.solve import ROOT
from daskmem.kernels.priors.sources import Sources
from daskmem.sky.fields import ChannelBand
from daskmem.stages.local.calibration import gains
from daskmem.stages.priors.bands import StoredBand, prior_shares, read_band, stored_bands
from daskmem.stages.priors.model import SkyModel
from daskmem.stages.shares import Shares
from daskmem.stages.stage import Context, Fitting, stage, view

_NODE_CHUNK = 2**12


@stage("priors", "prior_laws", stored_bands, gains, when="local_priors")
def fitted_laws(context: Fitting) -> list[Product]:
    """The arrays of a kernel's `Sources`, and mixing (channel, field). E and B have the same laws.

    The summary has each component's `means` and `doubts`, and the `ratios` of those that follow the dust.
    """
    job, model = context.job, SkyModel.of(context.job)
    channels = [
        ChannelBand(c.band, c.unit, c.name, c.gain * gain)
        for c, gain in zip(job.channels, gains(context).tolist(), strict=True)
    ]
    start = model.seen_by(channels)(np.zeros(len(model.unknowns())))
    terms, outputs = start.outputs.shape
    layouts = {
        "owner": whole(np.int64, term=terms),
        "readings": whole(term=terms, channel=len(channels)),
        "outputs": whole(term=terms, output=outputs),
        "is_isotropic": whole(bool, source=len(start)),
        "levels": whole(part=len(context.parts), source=len(start)),
        "mixing": whole(channel=len(channels), field=len(job.fields)),
    }
    bands = [_coarse(stored_bands(part)) for part in context.parts]
    return [context.product("", in_one_task, layouts, _fit_laws, model, channels, bands, len(job.fields))]


def _coarse(stored: list[StoredBand]) -> list[StoredBand]:
    return stored[: count_begun((band.window for band, _ in stored), COARSE)]


def _fit_laws(
    model: SkyModel, channels: list[ChannelBand], parts: list[list[StoredBand]], count: int
) -> dict[str, Any]:
    sources_at, limits = model.seen_by(channels), np.reshape([u.limits for u in model.unknowns()], (-1, 2)).T
    x, levels = fit_laws([list(map(read_band, bands)) for bands in parts], sources_at, limits, model.slopes)
    laws = model.laws_at(x)
    doubts = {field.name: own for field, own in zip(laws.fields, laws.doubts, strict=True) if own}
    return vars(sources_at(x)) | {
        "levels": levels,
        "mixing": np.array([channel.row(laws.fields[:count]) for channel in channels]),
        "doubts": doubts,
        "means": {
            field.name: {key: getattr(field.law, key) for key in own if key in field.law.parameters}
            for field, own in zip(laws.fields, laws.doubts, strict=True)
            if own
        },
        "ratios": {laws.fields[i].name: ratio for i, ratio in laws.ratios.items()},
    }


def read_sources(laws: Sealed) -> Sources:
    return Sources(*(laws[name][:] for name in ("owner", "readings", "outputs", "is_isotropic")))


@stage("priors", "prior_powers", stored_bands, fitted_laws, when="local_priors", per="part")
def _fitted_powers(context: Fitting) -> list[Product]:
    """roots (node, source + channel) of the powers and the noise, for the nodes of every band in turn.

    gain, undo and the summary describe the bands, so that other maps can be solved alike.
    """
    job, bands, laws = context.job, stored_bands(context), fitted_laws(context)
    nodes, levels = sum(own["seen"].shape[0] for _, own in bands), laws["levels"].shape[1] + len(job.channels)
    layouts = {
        "roots": Layout(float, (Axis("node", nodes, _NODE_CHUNK), Axis("source_or_channel", levels))),
        "gain": whole(band=len(bands), channel=len(job.channels), ell=job.lmax + 1),
        "undo": whole(band=len(bands), ell=job.lmax + 1),
    }
    inputs = bands, laws, context.part_index, SkyModel.of(job).slopes, job.lmax, job.alpha_of_knee
    return [context.product("", in_one_task, layouts, _fit_powers, *inputs)]


def _fit_powers(
    stored: list[StoredBand], laws: Sealed, part: int, slopes: np.ndarray, lmax: int, alpha: float | None
) -> dict[str, Any]:
    sources, bands, level = read_sources(laws), [band for band, _ in stored], laws["levels"][part]
    coarse = len(_coarse(stored))
    held = [level * band_variance(b, slopes if j < coarse else np.nan) for j, b in enumerate(bands)]
    channels, roots, entries = sources.readings.shape[1], list[np.ndarray](), []
    gain, undo = np.zeros((len(bands), channels, lmax + 1)), np.zeros((len(bands), lmax + 1))
    for j, power in enumerate(fit_bands(map(read_band, stored), sources, held)):
        band, noise = bands[j], np.ones((len(power), channels))
        noise[:, band.channels], first = stored[j][1]["noise"][:], sum(map(len, roots))
        roots.append(np.hstack([power, noise]) ** (1 / ROOT))
        gain[j, band.channels, : band.top + 1], undo[j, : band.top + 1] = band.gain, band.undo
        entries.append(
            {
                "top": band.top,
                "nside": band.nside,
                "channels": list(band.channels),
                "noise_rms": np.sqrt(band.noise).tolist(),
                "node_nside": node_nside(band.modes),
                "first_node": first,
            }
        )
    return {"roots": np.vstack(roots), "gain": gain, "undo": undo, "bands": entries, "alpha": alpha}


class BandPrior(NamedTuple):
    """All that is needed to make one band's maps and to solve them. The `sources` are as it sees them."""

    sources: Sources
    alpha: float | None
    channels: list[int]
    noise_rms: np.ndarray  # (these channels)
    gain: np.ndarray  # (these channels, l)
    undo: np.ndarray  # (l)
    nside: int
    node_nside: int
    first_node: int
    stored_roots: StoredArray
    shares: Shares

    def roots(self) -> np.ndarray:
        """(node, source + these channels)."""
        count, nodes = len(self.sources), slice(self.first_node, self.first_node + 12 * self.node_nside**2)
        return self.stored_roots[nodes].take([*range(count), *(count + c for c in self.channels)], axis=1)


@view(fitted_laws, _fitted_powers, prior_shares)
def band_priors(context: Context) -> list[BandPrior]:
    """From the store alone."""
    sources, stored, found = read_sources(fitted_laws(context)), _fitted_powers(context), list[BandPrior]()
    for entry, gain, undo in zip(stored.summary["bands"], stored["gain"][:], stored["undo"][:], strict=True):
        channels, rms, ell = entry["channels"], np.array(entry["noise_rms"]), slice(entry["top"] + 1)
        filters = sources.in_band(channels, rms), stored.summary["alpha"], channels, rms
        grids = entry["nside"], entry["node_nside"], entry["first_node"]
        found.append(
            BandPrior(
                *filters,
                gain[channels, ell],
                undo[ell],
                *grids,
                stored["roots"],
                prior_shares(context, len(found)),
            )
        )
    return found
