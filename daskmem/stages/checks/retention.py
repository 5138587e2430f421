"""After the cleaning, and at every l: do the channels still agree, and is their CMB in the cleaned map?

The table of agreement stops at large scales, where a wrong beam may not show yet. This check reads
covariances that the run has made anyway: those of the local cells, of the local priors' nodes, or else the
cross-spectra.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskmem.engine import Product, Sealed, in_one_task
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.agreement.consensus import Comparison
from daskmem.kernels.agreement.reference import BandSky, reference_cmb
from daskmem.kernels.agreement.retention import Cleaned, retained
from daskmem.kernels.agreement.shortfall import find_shortfall
from daskmem.kernels.local.needlets import Needlet
from daskmem.kernels.local.pooling import Cells
from daskmem.stages.agreement.judge import comparison_of
from daskmem.stages.agreement.laws import cmb_response, possible_laws
from daskmem.stages.agreement.table import agreement, trusted_windows
from daskmem.stages.agreement.verdicts import LARGE, Suspect
from daskmem.stages.channels.alm import cross_spectra
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.footprint.regions import regions_of, survey_regions
from daskmem.stages.local.calibration import gains
from daskmem.stages.local.cells import FAINTEST, faint_cells, read_cells
from daskmem.stages.local.weighting import band_cells, cell_weights
from daskmem.stages.needlets import needlets
from daskmem.stages.priors.bands import StoredBand, read_band, stored_bands
from daskmem.stages.spectra.cross_spectra import CrossSpectra
from daskmem.stages.stage import Fitting, stage

_SPECTRA = cross_spectra(DATA)
_STURDY = 0.1  # the gain errors that the reference must bear, when the cleaned map is compared with it
_BLAMED = 0.003  # a gain error that is worth naming, once the CMB is known to be lost
_UNEVEN = 0.65  # the CMB's power in the faintest zone, over that in a middle one
_PRESENT = 0.9  # the least of a channel's presence at a node that is compared
_LOST = 0.04  # of the CMB, in any band

_NEEDS = needlets, gains, band_cells, cell_weights, stored_bands, _SPECTRA, regions_of, survey_regions


@stage("checks", "retention", *_NEEDS, when=agreement.when, filler=True)
def retention(context: Fitting) -> list[Product]:
    """No arrays. The summary has the `causes` of channels that are off, any `shortfall` that several
    share, any `loss` of the CMB, and how `uneven` its power is."""
    job, part, nodes = context.job, context.parts[0], []
    if job.local_priors and not job.local:  # without the first band, which holds the zero levels
        nodes = stored_bands(part)[1:] or stored_bands(part)
    bands = [band for band, _ in nodes] or needlets(context)
    windows, coarse = trusted_windows(job), [c.nside < job.input_nsides[-1] for c in job.channels]
    trusted = [
        (windows[band.top] > 0) & ~(coarse & (band.top > 2 * np.array([c.nside for c in job.channels])))
        for band in bands
    ]
    suspects, response = [Suspect.of(c, job) for c in job.channels], cmb_response(job) * gains(context)
    check = _Check(suspects, bands, trusted, response, possible_laws(job))
    regions = regions_of(context)
    by_survey = {own: check.among(regions.channels[own]) for own in survey_regions(context)}
    if nodes:
        checks = [partial(own.of_nodes, nodes) for own in by_survey.values()]
        return [context.product("", in_one_task, {}, _first_complaints, checks)]
    if not job.local:
        check = check.among(job.shared)
        return [context.product("", in_one_task, {}, check.of_spectra, _SPECTRA(part))]
    cmb = [job.fields[row].name for row in job.local if job.fields[row].kind == "cmb"]
    weights = cell_weights(part, cmb[0])["T"] if cmb else None
    cells = band_cells(part, [*cmb, *job.local_names][0])
    checks = [
        partial(own.of_region, cells, region, weights.at(region) if weights and regions.axis else weights)
        for region, own in by_survey.items()
    ]
    return [context.product("", in_one_task, {}, _first_complaints, checks)]


def _first_complaints(checks: Sequence[Callable[[], dict[str, Any]]]) -> dict[str, Any]:
    """Of each kind, from a check in each survey's region."""
    found = [check() for check in checks]
    causes = [next(filter(None, own), "") for own in zip(*(own["causes"] for own in found), strict=True)]
    return {"causes": causes} | {
        key: next(filter(None, (own[key] for own in found)), None) for key in ("shortfall", "loss", "uneven")
    }


def _shares(cells: Cells) -> np.ndarray:
    return (cells.modes + 1e-30) / np.sum(cells.modes + 1e-30)


@dataclass(frozen=True)
class _Check:
    suspects: list[Suspect]
    bands: list[Needlet]
    trusted: list[np.ndarray]  # for each band, the channels (channel) whose windows are
    response: np.ndarray
    laws: np.ndarray

    def among(self, channels: Sequence[int]) -> "_Check":
        """With no trust in the other channels."""
        return replace(self, trusted=[own & np.isin(np.arange(len(own)), channels) for own in self.trusted])

    def of_spectra(self, measured: CrossSpectra) -> dict[str, Any]:
        spectra, fraction, skies = measured.values(), measured.coupling().sky_fraction, []
        for j, band in enumerate(self.bands):
            own, count = list(band.channels), (2 * np.arange(band.top + 1) + 1) / (4 * np.pi)
            scaled = spectra[: band.top + 1][:, own][:, :, own] * band.gain.T[:, None]
            covariance = np.einsum("il,lij->ij", count * band.gain, scaled)
            skies.append(self._sky(j, covariance, band.noise, fraction * band.modes))
        return self._only_causes(skies)

    def of_nodes(self, stored: list[StoredBand]) -> dict[str, Any]:
        skies = []
        for j, (band, nodes) in enumerate(stored):
            data, noise = read_band((band, nodes)), band.noise
            if "presence" in nodes.arrays:  # only where all the trusted channels have data
                present = nodes["presence"][:][:, self.trusted[j][list(band.channels)]]
                data = replace(data, seen=data.seen * np.all(present > _PRESENT, axis=1))
            shares = (data.seen + 1e-30) / np.sum(data.seen + 1e-30)
            covariance = np.tensordot(shares, data.covariance, 1) * np.sqrt(np.outer(noise, noise))
            skies.append(self._sky(j, covariance, shares @ data.noise * noise, data.modes.sum()))
        return self._only_causes(skies)

    def _only_causes(self, skies: list[BandSky]) -> dict[str, Any]:
        return self._faults(comparison_of(skies, self.suspects, self.laws)) | {"loss": None, "uneven": None}

    def of_region(self, stored: list[Sealed], region: int, weights: StoredArray | None) -> dict[str, Any]:
        """From the cells of every band. `weights` are those of a local CMB, if there is one."""
        by_band = [read_cells(own, region) for own in stored]
        faint = list(map(faint_cells, by_band))
        skies = [self._of_zones(j, cells._replace(modes=cells.modes / 2)) for j, cells in enumerate(faint)]
        comparison, losses, uneven = comparison_of(skies, self.suspects, self.laws), [], None
        if weights:
            kept = (self._retained(j, skies[j], cells, weights[j, FAINTEST]) for j, cells in enumerate(faint))
            losses = [(share, j) for j, share in enumerate(kept) if share < 1]
            uneven = min(self._evenness(j, own) for j, own in enumerate(by_band))
        return self._faults(comparison) | {
            "loss": self._loss(comparison, losses) if losses else None,
            "uneven": uneven if uneven != 1 and not losses else None,
        }

    def _retained(self, j: int, sky: BandSky, cells: Cells, weights: np.ndarray) -> float:
        """The share of the CMB that these cells' `weights` keep in band j; 1 unless it is surely less."""
        own, shares = list(self.bands[j].channels), _shares(cells)
        if not (cmb := reference_cmb(sky, np.array(own), self.laws, _STURDY)):
            return 1.0
        weights = weights.reshape(len(shares), -1)
        shared = np.einsum("zij,zj->zi", cells.covariance, weights[:, own]) @ np.eye(len(self.response))[own]
        means = shares @ weights * self.response, shares @ shared / self.response
        kept = retained(sky, Cleaned(*means, shares @ np.sum(shared * weights, axis=1)), cmb)
        return float(kept.value) if kept.differs_from(1, _LOST) else 1.0

    def _evenness(self, j: int, cells: Cells) -> float:
        """The CMB's power in the faintest zone over that in a middle one; 1 unless it is surely far less.

        The CMB is alike everywhere, but not in maps that were multiplied by a taper.
        """
        skies = [self._of_zones(j, Cells(*(own[z] for own in cells))) for z in (-1, len(cells.modes) // 2)]
        faint, middle = (
            reference_cmb(sky, np.array(self.bands[j].channels), self.laws, _STURDY) for sky in skies
        )
        if not (faint and middle):
            return 1.0
        chance = np.sqrt(sum(2 / sky.modes for sky in skies)) * middle.variance / middle.least_power
        ratio = (faint.power + faint.noise_doubt) / middle.least_power
        return float(ratio) if ratio < min(_UNEVEN, np.exp(-5 * chance)) else 1.0

    def _of_zones(self, j: int, cells: Cells) -> BandSky:
        """The mean of these cells, which lie along one axis."""
        shares = _shares(cells)
        return self._sky(
            j, np.tensordot(shares, cells.covariance, 1), shares @ cells.noise, cells.modes.sum()
        )

    def _sky(self, j: int, covariance: np.ndarray, noise: np.ndarray, modes: float) -> BandSky:
        """From the values for the channels of band j, in their own units."""
        spread = np.eye(len(self.response))[list(self.bands[j].channels)] * self.trusted[j] / self.response
        return BandSky.of(spread.T @ covariance @ spread, noise @ spread**2, max(modes, 1))

    def _faults(self, comparison: Comparison) -> dict[str, Any]:
        """With `rivals`, the channel that seems off may be innocent."""
        ell, (_, found, rivals) = np.array([band.centre for band in self.bands]), comparison.consensus()
        causes = [
            suspect.on_gain(gain, ell).cause if gain.is_off(LARGE) and not rivals else ""
            for suspect, gain in zip(self.suspects, found, strict=True)
        ]
        short = None if any(causes) else find_shortfall(comparison)
        shortfall = {"ell": ell[short.band], "shares": [*short.shares.items()]} if short else None
        return {"causes": causes, "shortfall": shortfall}

    def _loss(self, comparison: Comparison, losses: list[tuple[float, int]]) -> dict[str, Any]:
        """The least share that is retained, its band, and the channel that agrees least where it is lost."""
        kept, j = min(losses)
        fine = comparison._replace(bands=[comparison.bands[own] for _, own in losses]).finer()
        core, by_band, _ = fine.consensus()
        found = [gain.mean() for gain in by_band]
        outside = [c for c in range(len(found)) if c not in core] or core
        worst = max(outside, key=lambda c: abs(found[c].value - 1) / (found[c].sigma + 1e-30))
        blamed = (
            [worst, float(found[worst].value)] if core and abs(found[worst].value - 1) > _BLAMED else None
        )
        return {"retained": kept, "ell": self.bands[j].centre, "blamed": blamed}
