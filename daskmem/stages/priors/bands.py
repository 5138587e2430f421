"""The channels' maps in the bands of local priors, and their covariance at each node."""

from dataclasses import replace
from typing import Any

import numpy as np

from daskmem.engine import Product, Sealed, in_one_task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.local.needlets import Needlet
from daskmem.kernels.priors.bands import prior_grid, prior_windows, whitening
from daskmem.kernels.priors.nodes import corners, node_nside
from daskmem.kernels.priors.powers import BandData
from daskmem.kernels.sphere.modes import spans
from daskmem.kernels.sphere.regions import noise_factor
from daskmem.stages.local.bands import BAND_NEEDS, band_product
from daskmem.stages.needlets import needlets_of
from daskmem.stages.noise.pattern import coarse_noise
from daskmem.stages.regrid import at_centres
from daskmem.stages.shares import Shares, shares_in
from daskmem.stages.stage import Fitting, stage, view

_IN_THE_CUT = 1e-6  # a pixel's weight there, so that every node has a covariance
_SAMPLES_A_SIDE, _LEAST_SAMPLE_NSIDE = 4, 32  # of the noise's pattern, for one node


@view(needlets_of)
def prior_needlets(context: Fitting) -> list[Needlet]:
    job = context.job
    shapes = prior_windows(job.windows, job.spin)
    bands = needlets_of(context, shapes, [whitening(j, job.lmax) for j in range(len(shapes))])
    return [replace(band, nside=prior_grid(band.top, job.lmax)) for band in bands]


# The per-mode solve joins its regions in these bands too.
prior_shares = shares_in(prior_needlets, "prior_shares/{}", lambda job: job.local_priors or job.has_model)


@stage("bands", "prior_bands/{}", prior_needlets, *BAND_NEEDS, when="local_priors", per="part")
def prior_band_maps(context: Fitting) -> list[Product]:
    """As `band_maps`."""
    return [band_product(context, *numbered) for numbered in enumerate(prior_needlets(context))][::-1]


@stage(
    "priors",
    "prior_nodes/{}",
    prior_needlets,
    prior_band_maps,
    prior_shares,
    coarse_noise,
    when="local_priors",
    per="part",
)
def _measured(context: Fitting) -> list[Product]:
    """The arrays of a kernel's `BandData`."""
    products = []
    for number, band in enumerate(prior_needlets(context)):
        nodes, channels = 12 * node_nside(band.modes) ** 2, len(band.channels)
        layouts = {
            "covariance": whole(node=nodes, channel=channels, other_channel=channels),
            "noise": whole(node=nodes, channel=channels),
            "seen": whole(node=nodes),
        }
        layouts |= {"presence": layouts["noise"]} if prior_shares(context, number).stored else {}
        inputs = (
            band,
            prior_band_maps(context, number),
            prior_shares(context, number),
            coarse_noise(context)["T"],
        )
        products.append(context.product(number, in_one_task, layouts, _measure, *inputs))
    return products[::-1]


def _measure(band: Needlet, maps: Sealed, shares: Shares, pattern: StoredArray) -> dict[str, Any]:
    nside, channels = node_nside(band.modes), len(band.channels)
    count, cut = 12 * nside**2, maps.arrays.get("seen")
    products, total = np.zeros((count, channels, channels)), np.zeros(count)
    for pixels in spans(12 * band.nside**2, maps["T"].grid.chunks[-1]):
        seen = cut.span(pixels) if cut else np.ones(pixels[1] - pixels[0], np.float32)
        corners(nside, band.nside, pixels).add_products(
            maps["T"].span(pixels), seen + np.float32(_IN_THE_CUT), products, total
        )
    products += np.tril(products, -1).mT
    covariance = products / total[:, None, None] / np.sqrt(np.outer(band.noise, band.noise))

    grid = max(_SAMPLES_A_SIDE * nside, _LEAST_SAMPLE_NSIDE)
    sample = 0, 12 * grid**2
    around, seen = corners(nside, grid, sample), at_centres(cut, grid, sample) if cut else np.ones(sample[1])
    weight = seen + _IN_THE_CUT
    noise = [
        around.sums(own * weight, count) for own in at_centres(pattern, grid, sample)[list(band.channels)]
    ]
    found = {
        "covariance": covariance,
        "noise": np.transpose(noise / around.sums(weight, count)),
        "seen": around.sums(seen, count) / around.sums(np.ones(sample[1]), count),
    }
    if shares.stored:
        present = [around.sums(own * weight, count) for own in shares.presence(band.channels, grid, sample)]
        found["presence"] = np.transpose(present / around.sums(weight, count))
    return found


StoredBand = tuple[Needlet, Sealed]


@view(prior_needlets, _measured)
def stored_bands(context: Fitting) -> list[StoredBand]:
    return [(band, _measured(context, number)) for number, band in enumerate(prior_needlets(context))]


def read_band(stored: StoredBand) -> BandData:
    band, nodes = stored
    factor = noise_factor(nodes["presence"][:]) if "presence" in nodes.arrays else 1
    return BandData(
        band, node_nside(band.modes), nodes["covariance"][:], nodes["noise"][:] * factor, nodes["seen"][:]
    )
