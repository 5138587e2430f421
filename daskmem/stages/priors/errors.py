"""The errors of the fields under local priors, the sums of confused ones, and the parameters' maps.

All come from the fields at a degree, on a coarse grid that one task can hold.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader, Sealed, barrier, in_one_task, synthesis
from daskmem.engine.streaming import all_parts
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import Axis, Layout, whole
from daskmem.kernels.local.needlets import Needlet, by_multipole
from daskmem.kernels.priors.error_maps import PLACE_NSIDE, ErrorMaps, ErrorSums
from daskmem.kernels.priors.errors import POOR, band_errors, confused_groups
from daskmem.kernels.priors.nodes import corners
from daskmem.kernels.priors.solve import ROOT
from daskmem.kernels.sphere.modes import lmax_of
from daskmem.sky.beams import for_spin, gaussian_beam
from daskmem.sky.fields import Field, weights_of_sum
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.footprint.footprint import Footprint
from daskmem.stages.job import Job
from daskmem.stages.priors.bands import prior_needlets
from daskmem.stages.priors.fit import BandPrior, band_priors, fitted_laws
from daskmem.stages.priors.separator import LocalPriorSeparator, moment_top
from daskmem.stages.stage import Fitting, stage

_NSIDE, _FWHM = 128, 60.0
_FAINT = 2 / 3  # of the seen sky
_DETECTION, _LEARNT = 5, 0.7  # an amplitude over its error; a parameter's error over its doubt
_SOLVED = LocalPriorSeparator.on(DATA).stage


def coarse_fwhm(job: Job) -> float:
    """In arcmin, of the parameters' maps."""
    return max(job.fwhm_arcmin, _FWHM)


@stage(
    "errors",
    "prior_errors",
    _SOLVED,
    band_priors,
    prior_needlets,
    fitted_laws,
    footprint,
    when="local_priors",
)
def prior_errors(context: Fitting) -> list[Product]:
    """total and noise (row, pixel) are rms errors. One map serves for both Q and U.

    The summary names their `rows`: the fields, the parameters and the `sums`, after which the rest are NaN.
    It also has the fields that are `poor`. parameters are (row, pixel), TT and response (part, l, field).
    """
    job, parts = (
        context.job,
        [list(zip(prior_needlets(p), band_priors(p), strict=True)) for p in context.parts],
    )
    top, solved = moment_top(band_priors(context.parts[0])), [_SOLVED(part) for part in context.parts]
    alm = [
        (all_parts(list(rows)), lmax_of(solved[0][name].shape[-1]))
        for name in ("T", "moments")[: 1 + bool(job.doubted_moments)]
        for rows in zip(*(own[name].rows() for own in solved), strict=True)
    ]
    beams = job.output_window, for_spin(gaussian_beam(coarse_fwhm(job), top), job.spin)
    fields = {row: job.fields[row] for row in job.under_priors}
    inputs = fitted_laws(context), footprint(context), min(job.nside, _NSIDE), job.spin, job.suffix
    return [
        context.product("", _estimate, _Estimator(parts, fields, job.doubted_moments, *beams, *inputs), alm)
    ]


class _Bands(NamedTuple):
    """Sums over all bands and parts, for the output beam and the coarse one; and tables (part, l, output)."""

    fine: ErrorSums
    coarse: ErrorSums
    power: np.ndarray
    response: np.ndarray


@dataclass(frozen=True)
class _Estimator:
    parts: list[list[tuple[Needlet, BandPrior]]]
    fields: dict[int, Field]  # by their rows among the outputs
    moments: tuple[Field, ...]  # the last outputs
    beam: np.ndarray
    coarse_beam: np.ndarray
    laws: Sealed
    sky: Footprint
    nside: int
    spin: int
    suffix: str

    def estimate(self, stored: StoredArray) -> dict[str, Any]:
        """`stored` are the coarse maps of the fields and then of the moments."""
        sources, rows, pixels = self.parts[0][0][1].sources, list(self.fields), (0, 12 * self.nside**2)
        each, seen = np.eye(sources.outputs.shape[1]), self.sky.centres_seen(self.nside, pixels)
        maps = np.zeros((len(each), 2 if self.spin else 1, pixels[1]), np.float32)
        maps[[*rows, *range(len(sources), len(each))]] = (
            stored[:].reshape(maps.shape[1], -1, pixels[1]).swapaxes(0, 1)
        )

        bands, galactic = self._over_bands(), np.flatnonzero(~sources.is_isotropic)
        unmixing = np.linalg.inv(sources.outputs[np.ix_(galactic, galactic)].T) @ each[galactic]
        squares = np.mean(np.tensordot(np.float32(unmixing), maps, 1) ** 2, axis=1)
        around = corners(PLACE_NSIDE, self.nside, pixels)
        coarse = ErrorMaps(
            bands.coarse, sources.is_isotropic, squares, bands.coarse.power[:, galactic], around
        )
        # The true amplitude's mean square is that of its map, plus that of its error.
        coarse = replace(
            coarse, brightness=squares + np.reshape(list(map(coarse.variance, unmixing)), squares.shape)
        )
        fine = replace(coarse, sums=bands.fine)

        poor, sums = self._judged(coarse, maps, seen)
        by_name = {field.name: each[row] for row, field in self.fields.items()}
        wanted = by_name | {
            name: sum(size * by_name[n] for n, size in own.items()) for name, own in sums.items()
        }
        errors = {
            name: np.sqrt([fine.variance(own), fine.noise(own)], dtype=np.float32)
            for name, own in wanted.items()
        }
        parameters = np.full((len(self.moments) or 1, pixels[1]), np.nan, np.float32)
        for i, moment in enumerate(self.moments):
            pair = by_name[moment.component], each[len(sources) + i]
            parameters[i], errors[moment.parameter_name + self.suffix] = self._parameter(
                moment, coarse, maps, *pair
            )
        table = np.full((2, self.row_count, pixels[1]), np.nan, np.float32)
        table[:, : len(errors)] = np.stack(list(errors.values()), axis=1)

        # The spectra are scaled to the maps, so that both give one rms.
        stated = _modes(self.beam) @ bands.power.mean(axis=0)
        scale = np.diag(fine.mean_covariance(seen)) / np.maximum(stated, 1e-300)
        spectra = {"TT": (bands.power * scale)[..., rows], "response": bands.response[..., rows]}
        summary = {"rows": list(errors), "sums": sums, "poor": poor}
        return {"total": table[0], "noise": table[1], "parameters": parameters, **spectra, **summary}

    @property
    def row_count(self) -> int:
        return len(self.fields) * 3 // 2 + len(self.moments)

    def _over_bands(self) -> _Bands:
        places, lmax = (0, 12 * PLACE_NSIDE**2), len(self.beam) - 1
        seen = self.sky.centres_seen(PLACE_NSIDE, places) + 1e-6
        sums, powers, responses = (ErrorSums(), ErrorSums()), [], []
        for part in self.parts:
            power, response = np.zeros((lmax + 1, 1)), []
            for band, prior in part:
                levels = corners(prior.node_nside, PLACE_NSIDE, places).interpolate(prior.roots()) ** ROOT
                own, noise = np.hsplit(levels, [len(prior.sources)])
                errors = band_errors(prior.sources, own, noise)
                spectrum = np.pad(band.spectrum_of_unit_variance(), (0, lmax - band.top))
                for total, beam in zip(sums, (self.beam, self.coarse_beam), strict=True):
                    total.add(_modes(beam) @ spectrum[: len(beam)] / len(self.parts), errors, own)
                variance = np.einsum("pii->pi", errors.noise + errors.leaks.sum(axis=1))
                power = power + np.outer(spectrum, np.average(variance, axis=0, weights=seen))
                response.append(seen @ errors.found / np.maximum(seen @ errors.true, 1e-300))
            powers.append(power)
            responses.append(by_multipole([band for band, _ in part], np.array(response), lmax))
        return _Bands(*sums, np.array(powers), np.array(responses))

    def _judged(
        self, errors: ErrorMaps, maps: np.ndarray, seen: np.ndarray
    ) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
        """The poor fields' errors over their rms, on the faint or the whole sky; and each sum's weights."""
        rows, fields = list(self.fields), list(self.fields.values())
        seen = seen if seen.any() else ~seen
        typical = np.median(errors.brightness[:, seen], axis=1)[:, None]
        glare = np.sum(errors.brightness / np.maximum(typical, 1e-300), axis=0)
        regions = seen & (glare <= np.quantile(glare[seen], _FAINT)), seen
        covariances = np.array([errors.mean_covariance(region)[np.ix_(rows, rows)] for region in regions])
        spread = np.array(
            [[maps[row][:, region].var(axis=1, dtype=float).mean() for row in rows] for region in regions]
        )
        ratios = np.sqrt(np.max(np.einsum("rii->ri", covariances) / np.maximum(spread, 1e-100), axis=0))
        can_add = np.array([field.reference_ghz is not None for field in fields])
        groups = ([fields[i] for i in group] for group in confused_groups(covariances, ratios, can_add))
        poor = {
            field.name: ratio for field, ratio in zip(fields, ratios.tolist(), strict=True) if ratio > POOR
        }
        return poor, {"+".join(own.name for own in group): weights_of_sum(group) for group in groups}

    def _parameter(
        self,
        moment: Field,
        errors: ErrorMaps,
        maps: np.ndarray,
        of_amplitude: np.ndarray,
        of_moment: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its map, mean + moment / amplitude, and its errors. NaN where the data do not hold it."""
        mean, doubt = (
            self.laws.summary[key][moment.component][moment.parameter] for key in ("means", "doubts")
        )
        amplitude, first = maps[of_amplitude.argmax()].astype(float), maps[of_moment.argmax()]
        size = np.hypot(*amplitude) if self.spin else amplitude[0]
        size = np.where(size > _DETECTION * np.sqrt(errors.variance(of_amplitude)), size, np.nan)
        rms = np.sqrt([errors.variance(of_moment), errors.noise(of_moment)]) / size
        is_held = rms[0] < _LEARNT * doubt
        value = mean + np.sum(first * amplitude, axis=0) / size**2
        return np.where(is_held, value, np.nan), np.where(is_held, rms, np.nan)


def _modes(beam: np.ndarray) -> np.ndarray:
    """(l): times a spectrum, they sum to the variance of a map with that beam."""
    return (2 * np.arange(len(beam)) + 1) / (4 * np.pi) * beam**2


def _estimate(draft: Draft, estimator: _Estimator, alm: list[tuple[Reader, int]]) -> Delayed:
    nside, spin, pixels = estimator.nside, estimator.spin, Axis("pixel", 12 * estimator.nside**2)
    maps = draft.scratch(draft.plan.map_layout(nside, np.float32, spin, output=len(alm)))
    made = [
        synthesis(
            draft, read, lmax, estimator.coarse_beam, nside, partial(maps.put, row=row), None, True, spin
        )
        for row, (read, lmax) in enumerate(alm)
    ]
    by_l = whole(part=len(estimator.parts), ell=len(estimator.beam), field=len(estimator.fields))
    layouts = dict.fromkeys(
        ("total", "noise"), Layout(np.float32, (Axis("row", estimator.row_count, 1), pixels))
    )
    layouts["parameters"] = Layout(np.float32, (Axis("parameter", len(estimator.moments) or 1, 1), pixels))
    layouts |= dict.fromkeys(("TT", "response"), by_l)
    return in_one_task(draft, layouts, estimator.estimate, maps, after=barrier(made))
