"""w_lm, computed once for each distinct pattern of noise."""

from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Summary, shared, task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.noise.spin_weights import spin_weights_of_modes
from daskmem.kernels.noise.weights import distinct_patterns, fold_rings, rounding_of, weights_of_modes
from daskmem.kernels.per_mode.evidence import sample_of_modes
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import rings_of
from daskmem.stages.channels.ring_sums import ring_summaries, ring_sums
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.spectra.cross_spectra import sampled
from daskmem.stages.stage import Context, Fitting, stage, view

UNIFORM = -1  # the pattern of even noise on a full sky, whose w_lm is 1 / (4 pi)


@view(footprint)
def weighted_fraction(context: Context) -> float:
    """The share of the sky that counts in w_lm."""
    return 1.0 if context.job.is_filled or context.job.has_regions else footprint(context).fraction


@stage("weights", "weights", ring_sums, ring_summaries, when="has_model", filler=True)
def _mode_weights(context: Fitting) -> list[Product]:
    """T (pattern, mode) and its sample. A channel's w_lm is scale[channel] * T[pattern[channel]]."""
    return [context.product("", _weights, context.job.lmax, context.job.spin, *_patterns(context))]


def _weights(draft: Draft, lmax: int, spin: int, patterns: list[np.ndarray], summary: Summary) -> Delayed:
    if not (count := sum(map(len, patterns))):
        return task(dict, summary)
    target, node = (
        draft.array("T", draft.plan.mode_layout(lmax, float, spin, pattern=count)),
        shared(patterns),
    )
    sample = draft.array(
        "sample", whole(**{"part": 2} if spin else {}, pattern=count, sample=len(sample_of_modes(lmax)))
    )
    groups = draft.plan.mode_span_groups(lmax)
    parts = [task(_weigh, lmax, target, chunks, patterns=node) for chunks in groups]
    return task(_finish, sample, summary, samples=parts)


def _patterns(context: Fitting) -> tuple[list[np.ndarray], Summary]:
    """For each nside the folded ring sums (pattern, ring) that need a recurrence, and who uses which."""
    job = context.job
    even = even_weights(context)
    pattern, scale = np.array(even.pattern), np.array(even.scale)
    found: list[np.ndarray] = []
    for nside in job.input_nsides if job.per_mode_weights else []:
        members = [i for i, channel in enumerate(job.channels) if channel.nside == nside]
        channels = [job.channels[i] for i in members]
        rows = [ring_sums(context, c.name)["inverse_variance"][:] for c in channels]
        rounding = rounding_of([c.maps.noise.dtype for c in channels if c.maps.noise])
        # Even noise goes first, so that it is pattern 0 and can be dropped.
        folded = fold_rings(np.array(np.broadcast_arrays(rings_of(nside).size, *rows)))
        distinct, index, sums = distinct_patterns(folded.reshape(len(folded), -1), rounding)
        pattern[members] = np.where(index[1:] == 0, UNIFORM, index[1:] - 1 + sum(map(len, found)))
        scale[members] = sums[1:] / len(context.parts)
        if len(distinct) > 1:
            found.append(len(context.parts) * distinct[1:].reshape(-1, *folded.shape[1:]))
    return found, {"pattern": pattern.tolist(), "scale": scale.tolist()}


def _weigh(lmax: int, target: StoredArray, chunks: list[Span], patterns: list[np.ndarray]) -> np.ndarray:
    weigh, samples = weights_of_modes if patterns[0].ndim == 2 else spin_weights_of_modes, []
    for modes in chunks:
        weights = np.concatenate([weigh(folded, lmax, modes) for folded in patterns], axis=-2)
        target.put(modes, weights)
        samples.append(sampled(weights, lmax, modes))
    return np.concatenate(samples, axis=-1)


def _finish(target: StoredArray, summary: Summary, samples: list[np.ndarray]) -> Summary:
    target[:] = np.concatenate(samples, axis=-1)
    return summary


@dataclass(frozen=True)
class StoredWeights:
    """The channels' w_lm for white noise, as tasks read them."""

    patterns: StoredArray | None  # if all are UNIFORM
    pattern: list[int]
    scale: list[float]

    @classmethod
    def even(cls, weights: np.ndarray) -> "StoredWeights":
        """With one w_lm (channel) for every mode."""
        return cls(None, [UNIFORM] * len(weights), (4 * np.pi * weights).tolist())

    def span(self, modes: Span) -> np.ndarray:
        """(channel, mode)."""
        rows = {row: self.pattern_span(row, modes) for row in set(self.pattern)}
        weights = np.empty((len(self.scale), modes[1] - modes[0]))
        for out, row, scale in zip(weights, self.pattern, self.scale, strict=True):
            np.multiply(rows[row], scale, out=out)
        return weights

    def pattern_span(self, row: int, modes: Span) -> np.ndarray | float:
        return self.patterns.span(modes, row) if self.patterns and row != UNIFORM else 1 / (4 * np.pi)

    def sharing(self) -> dict[int, list[int]]:
        """The channels that have each stored pattern."""
        rows = sorted(set(self.pattern) - {UNIFORM})
        return {row: [channel for channel, own in enumerate(self.pattern) if own == row] for row in rows}


def even_weights(context: Context) -> StoredWeights:
    """One over the noise power, for every mode. It needs `ring_summaries`."""
    return StoredWeights.even(1 / ring_summaries(context, "noise_power"))


@view(_mode_weights)
def stored_weights(context: Context, name: str = "T") -> StoredWeights:
    patterns = _mode_weights(context).arrays.get(name)
    return StoredWeights(patterns and context.own(patterns), **_mode_weights(context).summary)
