"""The errors of every band and part, added up for each beam and by multipole."""

from typing import NamedTuple

import numpy as np

from daskmem.kernels.local.needlets import Needlet, by_multipole
from daskmem.kernels.priors.error_maps import PLACE_NSIDE, ErrorSums
from daskmem.kernels.priors.errors import band_errors, rival_powers
from daskmem.kernels.priors.nodes import corners
from daskmem.kernels.priors.powers import spectra_of_unit_variance
from daskmem.kernels.priors.solve import ROOT
from daskmem.stages.footprint.footprint import Footprint
from daskmem.stages.priors.fit import BandPrior

Bands = list[tuple[Needlet, BandPrior]]


class BandSums(NamedTuple):
    """The tables are (part, l, output), and means over the seen sky."""

    by_beam: list[ErrorSums]
    of_rivals: ErrorSums  # with the second beam, and under `rival_powers`
    power: np.ndarray  # C_l of the error
    response: np.ndarray


def sum_over_bands(
    parts: list[Bands], slopes: np.ndarray, beams: list[np.ndarray], sky: Footprint
) -> BandSums:
    """The sources' spectra have these `slopes` within a band. The first beam reaches lmax."""
    places, lmax = (0, 12 * PLACE_NSIDE**2), len(beams[0]) - 1
    seen = sky.centres_seen(PLACE_NSIDE, places) + 1e-6
    sums, of_rivals, powers, responses = [ErrorSums() for _ in beams], ErrorSums(), [], []
    for part in parts:
        power, response = np.zeros((lmax + 1, 1)), []
        for band, prior in part:
            levels = corners(prior.node_nside, PLACE_NSIDE, places).interpolate(prior.roots()) ** ROOT
            own, noise = np.hsplit(levels, [len(prior.sources)])
            if (factors := prior.shares.noise_factors(prior.channels, PLACE_NSIDE, places)) is not None:
                noise = noise * factors.T
            errors = band_errors(prior.sources, own, noise)
            spectra = np.pad(spectra_of_unit_variance(band, slopes), ((0, lmax - band.top), (0, 0)))
            shares = [map_variance(spectra, beam) / len(parts) for beam in beams]
            for total, share in zip(sums, shares, strict=True):
                total.add(errors, own, share)
            if shares[1].any():
                of_rivals.add(
                    band_errors(prior.sources, rival_powers(prior.sources, own), noise), own, shares[1]
                )
            variances = np.hstack([np.einsum("pkii->pki", errors.leaks), errors.noise.mT**2])
            power = power + spectra @ np.average(variances, axis=0, weights=seen)
            response.append(seen @ errors.found / np.maximum(seen @ errors.true, 1e-300))
        powers.append(power)
        responses.append(by_multipole([band for band, _ in part], np.array(response), lmax))
    return BandSums(sums, of_rivals, np.array(powers), np.array(responses))


def map_variance(spectra: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """Of maps with these `spectra` (l, ...) and that `beam` (l)."""
    return (2 * np.arange(len(beam)) + 1) / (4 * np.pi) * beam**2 @ spectra[: len(beam)]
