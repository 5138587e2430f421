"""The table of agreement: each channel's gain, angle and noise as the other channels show them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, Summary, task
from daskmem.kernels.agreement.angles import fit_angles, turned
from daskmem.kernels.agreement.consensus import Comparison, Consensus
from daskmem.kernels.agreement.noise import noise_shown
from daskmem.kernels.agreement.reference import BandSky
from daskmem.kernels.local.needlets import Needlet
from daskmem.kernels.sphere.rings import pixel_area
from daskmem.stages.agreement.faint_sky import BandCovariance, FaintSky, bands_for
from daskmem.stages.agreement.large_scales import LargeScales, large_scales, top_of
from daskmem.stages.agreement.laws import cmb_response, possible_laws
from daskmem.stages.agreement.pairs import PairComparison, Pairs, Stranger
from daskmem.stages.agreement.verdicts import LARGE, Suspect, Verdict, on_angle, on_stranger
from daskmem.stages.channels.ring_sums import ring_summaries, ring_sums
from daskmem.stages.job import Job
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.spectra.cut_tapers import cut_taper
from daskmem.stages.stage import Fitting, stage

_LEAST_TOP = 12
TOLERANCE = 0.02  # the gain errors that the other channels may have
_FADED = {False: 0.01, True: 0.05}  # a window below this holds more of the pixels' errors, or the cut's
_NEIGHBOUR = 2  # a ratio of frequencies within which two channels must be alike


def trusted_windows(job: Job) -> np.ndarray:
    """(l, channel), with zeros where they have faded."""
    return np.where(job.windows > _FADED[job.is_cut], job.windows, 0)


def _is_possible(job: Job) -> bool:
    return len(job.channels) > 1 and top_of(job) >= _LEAST_TOP


@stage(
    "agreement",
    "agreement",
    large_scales,
    channel_noise,
    ring_sums,
    ring_summaries,
    cut_taper,
    when=_is_possible,
)
def agreement(context: Fitting) -> list[Product]:
    """No arrays. The summary has a row for each of the `channels`. See docs/store.md."""
    job, top = context.job, top_of(context.job)
    noise = channel_noise(context).power[: top + 1]
    is_resolved = np.arange(top + 1)[:, None] <= [min(2 * c.nside, c.top) for c in job.channels]
    windows = (trusted_windows(job)[: top + 1] * is_resolved) * np.isfinite(noise[2])
    judge = _Judge(
        [Suspect.of(channel, job) for channel in job.channels],
        bands_for(windows, noise, job.spin),
        cmb_response(job),
        possible_laws(job),
        ring_summaries(context, "unevenness"),
        job.spin,
        job.fit_gains,
        job.fit_angles,
        any(field.kind in ("co", "line", "table") for field in job.fields),
    )
    patterns = np.array([_pattern(ring_sums(context, c.name), c.nside) for c in job.channels])
    pairs = PairComparison(top, cut_taper(context, job.input_nsides[0]), noise, patterns)
    return [context.product("", _compare, large_scales(context), pairs, judge)]


def _pattern(sums: Sealed, nside: int) -> np.ndarray:
    return sums["patches"][:] * [[1], [pixel_area(nside) / sums.summary["noise_power"]]]


def _compare(draft: Draft, scales: LargeScales, comparison: PairComparison, judge: "_Judge") -> Delayed:
    alm = scales.up_to(comparison.lmax, draft.plan)
    pairs = task(comparison.compare, alm=alm)
    found = [task(_measure, band, comparison.lmax, pairs=pairs, alm=alm) for band in judge.bands[::-1]]
    return task(judge.table, pairs=pairs, found=found[::-1])


def _measure(band: Needlet, lmax: int, pairs: Pairs, alm: list[np.ndarray]) -> BandCovariance:
    return FaintSky.measure(pairs.sky, band, lmax, alm)


@dataclass(frozen=True)
class _Judge:
    suspects: list[Suspect]
    bands: list[Needlet]
    response: np.ndarray  # (channel), to the CMB
    laws: np.ndarray
    unevenness: np.ndarray  # (channel), of the noise
    spin: int
    fits_gains: bool
    fits_angles: bool
    has_lines: bool  # or anything else that one channel alone might see

    def table(self, pairs: Pairs, found: list[BandCovariance]) -> Summary:
        count, strangers = len(self.suspects), pairs.strangers
        angle, angle_sigma = np.zeros(count), np.full(count, np.inf)
        if self.spin:
            strangers, angle, angle_sigma = self._angles(strangers, found)
        if self.fits_angles:
            found = [own._replace(covariance=turned(own.covariance, angle)) for own in found]
        verdicts = {c: on_stranger(own, self.suspects, self.spin) for own in strangers for c in own.channels}
        for c in range(count if self.spin and not self.fits_angles else 0):
            if (verdict := on_angle(angle[c], angle_sigma[c])).cause:
                verdicts.setdefault(c, verdict)
        comparison = self._comparison(found)
        consensus = comparison.consensus([c for c, own in verdicts.items() if own.action != "keep"])
        verdicts = self._with_gains(verdicts, consensus, pairs)
        if odd := comparison.finer().odd_one(
            [c for c in comparison.order if c not in verdicts] * bool(consensus.core)
        ):
            c, gain = odd
            consensus.gains[c] = gain
            verdicts[c] = self.suspects[c].on_small_error(gain, self._centres, self.fits_gains)
        noise = noise_shown(
            [own.covariance[-1, :, -1] for own in found], *_noise_and_modes(found), self.unevenness
        )
        rows = []
        for c, gain in enumerate(own.mean() for own in consensus.gains):
            row: dict[str, Any] = {
                "gain": gain.value,
                "gain_sigma": gain.sigma,
                "correlation": self._likeness(c, pairs),
            }
            row |= {"angle": np.degrees(angle[c]), "angle_sigma": np.degrees(angle_sigma[c])}
            row |= {name: own[c] for name, own in noise._asdict().items()}
            numbers = {name: float(value) if np.isfinite(value) else None for name, value in row.items()}
            rows.append(numbers | verdicts.get(c, Verdict())._asdict())
        return {"channels": rows}

    def _angles(
        self, strangers: list[Stranger], found: list[BandCovariance]
    ) -> tuple[list[Stranger], np.ndarray, np.ndarray]:
        """With the strangers that remain: a turn is no fault if the angles are fitted."""
        start, remaining = np.zeros(len(self.suspects)), []
        for own in strangers:
            if self.fits_angles and own.change and not own.change.is_mirrored:
                start[own.channels] = start[own.change.other] + own.change.phase / 2
            else:
                remaining.append(own)
        others = np.setdiff1d(np.arange(len(start)), [c for own in remaining for c in own.channels])
        covariances, modes = [own.covariance for own in found], [own.modes for own in found]
        return remaining, *fit_angles(covariances, modes, start, others.astype(int))

    def _comparison(self, found: list[BandCovariance]) -> Comparison:
        squared = np.outer(self.response, self.response)
        skies = [
            BandSky.of(own[0, :, 0] / squared, noise / np.diag(squared), modes, own[-1, :, -1] / squared)
            for own, noise, modes in found
        ]
        order = np.argsort([own.ghz for own in self.suspects], kind="stable").tolist()
        return Comparison(skies, self.laws, order, TOLERANCE, LARGE)

    @property
    def _centres(self) -> np.ndarray:
        return np.array([band.centre for band in self.bands])

    def _with_gains(
        self, known: dict[int, Verdict], consensus: Consensus, pairs: Pairs
    ) -> dict[int, Verdict]:
        """The CMB convicts more channels, and acquits some: the SZ effect alone can reverse a sky's sign."""
        verdicts = dict(known)
        for c, (suspect, gain) in enumerate(zip(self.suspects, consensus.gains, strict=True)):
            is_right = gain.mean().differs_from(0, 0) and not gain.is_off(LARGE)
            if c in known and known[c].action != "keep":
                if not self.spin and (is_right or not consensus.core) and "negative" in known[c].cause:
                    verdicts[c] = Verdict() if is_right else known[c]._replace(action="keep")
            elif gain.is_off(LARGE):
                verdicts[c] = suspect.on_gain(gain, self._centres)
            elif not is_right and self._is_alone(c, pairs):
                evidence = f"its correlation with the nearest channels is only {self._likeness(c, pairs):.2f}"
                verdicts[c] = suspect.on_other_sky(evidence, "keep")
        return verdicts

    def _is_alone(self, c: int, pairs: Pairs) -> bool:
        """Whether its sky is like no other, though one is near enough in frequency that it should be."""
        ratios = np.delete([own.ghz / self.suspects[c].ghz for own in self.suspects], c)
        is_expected = not self.has_lines and np.abs(np.log(ratios)).min() < np.log(_NEIGHBOUR)
        return c in pairs.loners and bool(is_expected or self.suspects[c].is_scrambled)

    def _likeness(self, c: int, pairs: Pairs) -> float:
        """Its correlation with the channel that it is most like, or most opposite to."""
        others = np.delete(pairs.correlation[c], c)
        return float(others[np.abs(others).argmax()])


def _noise_and_modes(found: list[BandCovariance]) -> tuple[list[np.ndarray], list[float]]:
    return [own.noise for own in found], [own.modes for own in found]
