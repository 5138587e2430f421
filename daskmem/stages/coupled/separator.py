"""The coupled solve of a set of maps, with the per-mode solve's model."""

from typing import ClassVar

import numpy as np

from daskmem.base.errors import InputError
from daskmem.engine import Product
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.channels.ring_sums import ring_summaries
from daskmem.stages.coupled.solver import CoupledProblem, refine
from daskmem.stages.ingest.noise_maps import noise_patterns
from daskmem.stages.noise.splits import mismatch_text, split_noise
from daskmem.stages.per_mode.problem import mode_problem
from daskmem.stages.per_mode.separator import PerModeSeparator
from daskmem.stages.per_mode.weights import weighted_fraction
from daskmem.stages.separator import Separator
from daskmem.stages.stage import Context, Need, stage


@stage("splits", "", split_noise, when=lambda job: job.coupled_iterations and job.has_splits)
def _require_stated_noise(context: Context) -> list[Product]:
    """No products. The solve weighs pixels by their stated variance, so the splits must not contradict it."""
    problems = [
        f"channel {name!r}: {mismatch_text(*mismatch)}, but coupled_iterations needs the right "
        "white variance; correct that, or set it to 0"
        for name, mismatch in zip(
            context.job.channel_names, split_noise(context).summary["mismatches"], strict=True
        )
        if mismatch
    ]
    if problems:
        raise InputError(*problems)
    return []


class CoupledSeparator(Separator):
    """Half-differences stay those of the per-mode solution, as the spectra and errors do."""

    label, follows, per, when = "coupled", PerModeSeparator, "spin", "coupled_iterations"
    makes: ClassVar = {"data": "coupled", "given": "coupled"}

    def fitted(self) -> list[Need]:
        needs: list[Need] = [
            self.maps.channels,
            mode_problem,
            ring_summaries,
            weighted_fraction,
            noise_patterns,
        ]
        return [*needs, _require_stated_noise] if self.maps is DATA else needs

    def products(self, context: Context) -> list[Product]:
        job, fraction = context.job, weighted_fraction(context)
        parts = [mode_problem(part, self.alm(part)) for part in context.parts]
        weights = 1 / ring_summaries(context, "noise_power")
        if job.per_mode_weights:
            weights = np.array(parts[0].weights.scale) / (4 * np.pi * fraction)
        settings = job.method != "mem", job.coupled_tolerance, job.coupled_least_say
        problem = CoupledProblem(parts, self.maps.channels(context), weights, *settings)
        # Filling would spread the noise of a survey's rim over the whole cut.
        from_filled = (
            job.coupled_from_filled and fraction < 1 and not any(p.rim for p in noise_patterns(context))
        )
        return [context.product("", refine, problem, job.coupled_iterations, from_filled)]
