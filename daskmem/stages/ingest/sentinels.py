"""Missing pixels as people mark them: by a value that no sky has, or by an enormous variance."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

ABSURD = 1e26  # beyond any sky or weight, in any unit that is accepted
_BEYOND_ANY_SKY = 1e6  # times a map's usual range; the Galactic centre and the Crab are under 1e5
_BRIGHT = 1e9  # in any unit
_RARE = 0.002
_SAMPLED_COPIES = 12
_FAINT = 0.02
_DIGITS = np.array([1.6375, 3.2767, 3.2768, 9.99, 9.999, 9.9999, 9.99999])  # of well-known sentinels
_FEWEST_VALUES = 12  # a map with fewer different ones is no sky, or too little of one to judge
_STEP, _HUGE_STEP = 100, 1e4  # in variance, between flagged pixels and all others: if they are rare, or not


@dataclass(frozen=True)
class Sentinels:
    """Cut are these `values`, any `beyond` that size or `below` that, and weights under `least_weight`."""

    values: tuple[float, ...] = ()
    beyond: float = ABSURD
    below: float = -ABSURD
    least_weight: float = 0.0

    def in_map(self, values: np.ndarray) -> np.ndarray | None:
        """None if there are none."""
        largest = max(np.fmax.reduce(values), -np.fmin.reduce(values))
        if not self.values and not largest >= self.beyond:
            return None
        return (
            np.isin(values, self.values)
            | (values < self.below)
            | (np.abs(values) >= min(self.beyond, float(np.finfo(values.dtype).max)))
        )


class Census(NamedTuple):
    """Of a map's seen pixels."""

    seen: int
    sample: np.ndarray  # evenly spread
    following: np.ndarray  # the value after each of those
    extremes: np.ndarray  # the least and the greatest value in each small part of the map
    counts: dict[float, int]  # of zero, and of the least and the greatest of all
    weights: np.ndarray  # in the sample; empty if the noise is uniform
    least_weights: np.ndarray  # in each small part
    weight_scale: float  # from weights to 1 / variance
    is_sampled: bool = False  # from another grid, so that any value may come a few times


def more_sentinels(sentinels: Sentinels, census: Census) -> Sentinels:
    """`census` is of what the `sentinels` so far have left."""
    levels, repeats = np.unique(census.sample, return_counts=True)
    pool = np.union1d(levels, census.extremes)
    if len(pool) >= _FEWEST_VALUES:
        values = {
            *_too_common(census, levels, repeats),
            *_outliers(pool, {} if census.is_sampled else census.counts),
        }
        fades = pool[0] == 0 and pool[1] < _FAINT * np.median(pool)
        if fades and census.counts.get(0.0, 0) < _RARE * census.seen:  # as a template does, here and there
            values.discard(0.0)
        sentinels = replace(sentinels, values=tuple(sorted(map(float, {*sentinels.values, *values}))))
        low, middle, high = np.quantile(levels if len(levels) >= _FEWEST_VALUES else pool, [0.1, 0.5, 0.9])
        # A map that was made coarser has blended a deep sentinel into the pixels round it.
        if (
            values
            and (rim := middle + (min(values) - middle) / 10) < low - 3 * (high - low)
            and abs(rim) < ABSURD
        ):
            sentinels = replace(sentinels, below=max(sentinels.below, float(rim)))
        # Sentinels that were smeared into many values can be most of the sample, but stand far apart.
        sizes = np.sort(np.abs(pool))[_FEWEST_VALUES - 1 :]
        apart = sizes[1:][sizes[1:] > np.maximum(_BEYOND_ANY_SKY * sizes[:-1], _BRIGHT)] / 1e3
        if sizes[-1] >= (limit := min([abs(middle) + _BEYOND_ANY_SKY * (high - low), *apart])):
            sentinels = replace(sentinels, beyond=float(limit))
    return replace(sentinels, least_weight=max(sentinels.least_weight, _least_weight(census)))


def _too_common(census: Census, levels: np.ndarray, repeats: np.ndarray) -> list[float]:
    """Values that repeat far more than rounding, or a map made finer by copying pixels, would explain."""
    size, counts = max(len(census.sample), 1), dict(census.counts)
    common = np.argsort(repeats)[::-1][:3]
    counts |= {float(levels[i]): repeats[i] * census.seen // size for i in common if repeats[i] > 5} | counts
    others = np.delete(repeats, common)
    by_rounding = 5 * others @ (others - 1) / size**2
    usual = ~np.isin(census.sample, list(counts))
    run = 1 / max(np.mean(census.sample[usual] != census.following[usual]) if usual.any() else 1, 1e-9)
    copies = (2 if run < 1.1 else 6 * run**2) + _SAMPLED_COPIES * census.is_sampled
    found = []
    for value, count in counts.items():
        place = int(np.searchsorted(levels, value))
        beside = [
            repeats[i] for i in (place - 1, place, place + 1) if 0 <= i < len(levels) and levels[i] != value
        ]
        if count > copies + census.seen * max(by_rounding, 10 * (max(beside, default=1) - 1) / size):
            found.append(value)
    return found


def _outliers(pool: np.ndarray, counts: dict[float, int]) -> list[float]:
    """An extreme that has a sentinel's digits, or a twin and no neighbour; or a very deep hole."""
    (low, middle, high), found = np.quantile(pool, [0.1, 0.5, 0.9]), []
    for value, nearest in (pool[:2].tolist(), pool[:-3:-1].tolist()):
        digits = abs(value) / 10 ** np.floor(np.log10(abs(value) or 1))
        is_twin = counts.get(value, 0) == 2 and abs(value - nearest) > high - low
        if is_twin or np.abs(digits / _DIGITS - 1).min() < 1.5e-7:
            found.append(value)
    return [*found, float(pool[0])] if middle - pool[0] > 10 * (pool[-1] - pool[1]) else found


def _least_weight(census: Census) -> float:
    """In a wide gap below the usual weights, if there is one. A survey's own edges fall smoothly."""
    sample, pool = census.weights, np.union1d(census.weights, census.least_weights)
    for i in np.flatnonzero(pool[1:] > _STEP * pool[:-1])[::-1]:
        usual, flagged = sample[sample > pool[i]], census.least_weights[census.least_weights <= pool[i]]
        if len(usual) < _FEWEST_VALUES:
            continue
        with np.errstate(over="ignore"):
            added = max(
                np.sum(1 / flagged) / census.seen, np.sum(1 / sample[sample <= pool[i]]) / len(sample)
            )
        matters = len(usual) > 0.98 * len(sample) and added > 0.01 * np.mean(1 / usual)
        there, elsewhere = (_noise_shown(census, where) for where in (sample <= pool[i], sample > pool[i]))
        is_wide_survey = len(usual) < len(sample) / 2 and there > 0.1  # beside a small, deep field
        if matters or there < 0.1 < elsewhere or (pool[i + 1] > _HUGE_STEP * pool[i] and not is_wide_survey):
            return float(pool[i + 1] / np.sqrt(_STEP))
    if len(sample) >= _FEWEST_VALUES and pool[0] < (least := np.median(sample) / _STEP):
        outliers = sample < least
        with np.errstate(over="ignore"):
            added = np.sum(1 / census.least_weights[census.least_weights < least]) / census.seen
        # There is no gap, but a few pixels outweigh all the others.
        if outliers.mean() < _RARE and added > np.mean(1 / sample[~outliers]):
            return float(least)
    return 0.0


def _noise_shown(census: Census, where: np.ndarray) -> float:
    """By how much neighbours there differ, over what their noise would give, in power."""
    power = (census.sample - census.following)[where] ** 2 * census.weights[where] * census.weight_scale
    return float(np.median(known)) if len(known := power[~np.isnan(power)]) >= _FEWEST_VALUES else np.nan
