"""The errors of the fields under local priors, the sums of confused ones, and the parameters' maps.

All come from the fields at about a degree, on a coarse grid that one task can hold.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader, barrier, in_one_task, synthesis
from daskmem.engine.streaming import all_parts
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import Axis, Layout, whole
from daskmem.kernels.priors.error_maps import COARSE_NSIDE, ErrorMaps, parameter_change
from daskmem.kernels.priors.errors import POOR, confused_groups
from daskmem.kernels.priors.powers import GALACTIC_SLOPE
from daskmem.sky.beams import for_spin, gaussian_beam
from daskmem.sky.fields import Field, weights_of_sum
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.footprint.footprint import Footprint
from daskmem.stages.job import Job
from daskmem.stages.priors.band_sums import Bands, map_variance, sum_over_bands
from daskmem.stages.priors.bands import prior_needlets
from daskmem.stages.priors.fit import band_priors, fitted_laws
from daskmem.stages.priors.model import SkyModel
from daskmem.stages.priors.separator import LocalPriorSeparator, moment_top
from daskmem.stages.stage import Fitting, stage

_FWHM = 60.0
_FADED = 30_000  # a FWHM in arcmin, times the l at which that beam has fallen to a thousandth
_FAINT = 2 / 3  # of the seen sky
_SOLVED = LocalPriorSeparator.on(DATA).stage


def coarse_fwhm(job: Job) -> float:
    """In arcmin: that at which the fields are judged."""
    return max(job.fwhm_arcmin, _FWHM)


def parameter_fwhm(job: Job) -> float:
    """In arcmin. With a sharper beam the plane would ring, and spoil the ratio of two maps far from it."""
    return max(coarse_fwhm(job), round(_FADED / job.lmax))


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

    The summary names their `rows`: the fields, the `sums` and the parameters, after which the rest are NaN.
    It also has the fields that are `poor`. parameters are (row, pixel), TT and response (part, l, field).
    """
    job, laws, solved = context.job, fitted_laws(context).summary, [_SOLVED(part) for part in context.parts]
    parts = [list(zip(prior_needlets(part), band_priors(part), strict=True)) for part in context.parts]
    top = moment_top([prior for _, prior in parts[0]])
    beams = [for_spin(gaussian_beam(own(job), top), job.spin) for own in (coarse_fwhm, parameter_fwhm)]

    def through(beam: np.ndarray, name: str, lmax: int) -> list[_Map]:
        by_row = zip(*(own[name].rows() for own in solved), strict=True)
        return [(all_parts(list(rows)), lmax, beam) for rows in by_row]

    maps = through(beams[0], "T", job.lmax)
    if job.doubted_moments:
        maps += through(beams[1], "T", job.lmax) + through(beams[1], "moments", top)
    parameters = {
        own.parameter_name + job.suffix: (
            job.field_names.index(own.component),
            laws["means"][own.component][own.parameter],
            laws["doubts"][own.component][own.parameter],
        )
        for own in job.doubted_moments
    }
    fields, grid = {row: job.fields[row] for row in job.under_priors}, min(job.nside, COARSE_NSIDE)
    # The CMB's T falls about as the Galaxy does, and its E and B are nearly white.
    model = SkyModel.of(job)
    usual = [0 if job.spin and own.law.is_isotropic else GALACTIC_SLOPE for own in model.components]
    slopes, beams = np.where(np.isnan(model.slopes), usual, model.slopes), [job.output_window, *beams]
    estimator = _Estimator(parts, fields, parameters, slopes, beams, footprint(context), grid)
    return [context.product("", _estimate, estimator, maps, job.spin)]


_Map = tuple[Reader, int, np.ndarray]  # alm, their lmax, and a beam


@dataclass(frozen=True)
class _Estimator:
    parts: list[Bands]
    fields: dict[int, Field]  # by their rows among the outputs
    parameters: dict[str, tuple[int, float, float]]  # the amplitude's row, the mean and the doubt
    slopes: np.ndarray  # (source), of their spectra
    beams: list[np.ndarray]  # the output's, the coarse one, and the parameters'
    sky: Footprint
    nside: int

    @property
    def row_count(self) -> int:
        return len(self.fields) * 3 // 2 + len(self.parameters)

    def estimate(self, stored: StoredArray) -> dict[str, Any]:
        """`stored` are the coarse fields, and then the fields and the moments with the parameters' beam."""
        sources, rows, pixels = self.parts[0][0][1].sources, list(self.fields), 12 * self.nside**2
        each, seen = np.eye(sources.outputs.shape[1]), self.sky.centres_seen(self.nside, (0, pixels))
        seen = seen if seen.any() else ~seen
        bands = sum_over_bands(self.parts, self.slopes, self.beams, self.sky)

        maps = np.zeros((len(each), len(self.parts), pixels), np.float32)
        for number, row in enumerate(rows):
            maps[row] = stored.span((0, pixels), number)
        coarse = ErrorMaps.of(bands.by_beam[1], sources, maps)
        fine = replace(coarse, sums=bands.by_beam[0])
        poor, sums = self._judged(replace(coarse, sums=bands.of_rivals), maps, seen)
        weights = {field.name: each[row] for row, field in self.fields.items()}
        weights |= {name: np.dot([*own.values()], [weights[n] for n in own]) for name, own in sums.items()}
        errors = {name: fine.rms(own) for name, own in weights.items()}

        values = np.full((len(self.parameters) or 1, pixels), np.nan, np.float32)
        if self.parameters:
            for number, row in enumerate([*rows, *range(len(sources), len(each))], start=len(rows)):
                maps[row] = stored.span((0, pixels), number)
            smooth = ErrorMaps.of(bands.by_beam[2], sources, maps)
            for i, (name, (row, mean, doubt)) in enumerate(self.parameters.items()):
                found = parameter_change(smooth, maps, row, len(sources) + i, doubt)
                values[i], errors[name] = mean + found[0], found[1:]

        table = np.full((2, self.row_count, pixels), np.nan, np.float32)
        for number, own in enumerate(errors.values()):
            table[:, number] = own
        # The errors' spectra are scaled to their maps, so that both give one rms.
        stated = map_variance(bands.power.mean(axis=0), self.beams[0])
        power = bands.power * np.diag(fine.mean_covariance(seen)) / np.maximum(stated, 1e-300)
        arrays = {"total": table[0], "noise": table[1], "parameters": values}
        arrays |= {"TT": power[..., rows], "response": bands.response[..., rows]}
        return arrays | {"rows": list(errors), "sums": sums, "poor": poor}

    def _judged(
        self, errors: ErrorMaps, maps: np.ndarray, seen: np.ndarray
    ) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
        """The poor fields' errors over their rms, on the faint or the whole sky; and each sum's weights."""
        rows, fields = list(self.fields), list(self.fields.values())
        typical = np.median(errors.brightness[:, seen], axis=1)[:, None]
        glare = np.sum(errors.brightness / np.maximum(typical, 1e-300), axis=0)
        regions = seen & (glare <= np.quantile(glare[seen], _FAINT)), seen
        covariances = np.array([errors.mean_covariance(own)[np.ix_(rows, rows)] for own in regions])
        spread = [[maps[row][:, own].var(axis=1, dtype=float).mean() for row in rows] for own in regions]
        ratios = np.sqrt(np.max(np.einsum("rii->ri", covariances) / np.maximum(spread, 1e-100), axis=0))
        can_add = np.array([field.reference_ghz is not None for field in fields])
        groups = ([fields[i] for i in group] for group in confused_groups(covariances, ratios, can_add))
        poor = {own.name: ratio for own, ratio in zip(fields, ratios.tolist(), strict=True) if ratio > POOR}
        return poor, {"+".join(own.name for own in group): weights_of_sum(group) for group in groups}


def _estimate(draft: Draft, estimator: _Estimator, wanted: list[_Map], spin: int) -> Delayed:
    nside, pixels = estimator.nside, Axis("pixel", 12 * estimator.nside**2)
    maps = draft.scratch(draft.plan.map_layout(nside, np.float32, spin, output=len(wanted)))
    made = [
        synthesis(draft, *own, nside, partial(maps.put, row=row), single=True, spin=spin)
        for row, own in enumerate(wanted)
    ]
    by_row = Layout(np.float32, (Axis("row", estimator.row_count, 1), pixels))
    by_l = whole(part=len(estimator.parts), ell=len(estimator.beams[0]), field=len(estimator.fields))
    layouts = {"total": by_row, "noise": by_row, "TT": by_l, "response": by_l}
    layouts["parameters"] = Layout(np.float32, (Axis("parameter", len(estimator.parameters) or 1, 1), pixels))
    return in_one_task(draft, layouts, estimator.estimate, maps, after=barrier(made))
