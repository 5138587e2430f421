"""From the measurements to a row for each channel: its gain, angle and noise, and a verdict."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskmem.engine import Summary
from daskmem.kernels.agreement.angles import fit_angles, turned
from daskmem.kernels.agreement.consensus import Comparison, Gain
from daskmem.kernels.agreement.noise import noise_shown
from daskmem.kernels.agreement.reference import BandSky, reference_cmb
from daskmem.kernels.local.needlets import Needlet
from daskmem.stages.agreement.faint_sky import BandCovariance
from daskmem.stages.agreement.pairs import Pairs, Stranger
from daskmem.stages.agreement.verdicts import (
    LARGE,
    Suspect,
    Verdict,
    on_angle,
    on_rivals,
    on_stranger,
    on_unit,
)

TOLERANCE = 0.02  # the gain errors that the other channels may have
_NEIGHBOUR = 2  # a ratio of frequencies within which two channels must be alike
_ALIKE, _ROOM = 0.5, 20  # a correlation; and a margin on the ratio of two channels' brightness
_PRECISE, _MANY = 0.04, 7  # a small error counts if its gain is this precise, or so many channels agree
_PAST_THE_BUMP = 20  # the l from which the CMB has far less B than E


class _Angles(NamedTuple):
    value: np.ndarray  # (channel), in radians
    sigma: np.ndarray
    strangers: list[Stranger]  # that remain: a turn is no fault if the angles are fitted


def _by_frequency(suspects: list[Suspect]) -> list[int]:
    return np.argsort([own.ghz for own in suspects], kind="stable").tolist()


def comparison_of(skies: list[BandSky], suspects: list[Suspect], laws: np.ndarray) -> Comparison:
    return Comparison(skies, laws, _by_frequency(suspects), TOLERANCE, LARGE)


@dataclass(frozen=True)
class Judge:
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
        """Faults of sign, angle and frame come first, so that those channels never enter the reference."""
        angles = self._angles(pairs.strangers, found)
        if self.spin and self.fits_angles:
            found = [own._replace(covariance=turned(own.covariance, angles.value)) for own in found]
        verdicts = self._on_units(pairs) | self._on_likeness(angles)
        comparison = comparison_of(self._skies(found, 0), self.suspects, self.laws)
        core, gains, rivals = comparison.consensus([c for c, own in verdicts.items() if own.action != "keep"])
        verdicts = self._with_gains(verdicts, gains, bool(core), pairs)
        if rivals:
            verdicts = {c: own for c, own in verdicts.items() if c not in dict(rivals)}
            (channel, value), *_ = rivals
            gains[channel] = Gain(*np.array([[value], [TOLERANCE], [0]]))
            verdicts[channel] = on_rivals(rivals, self.suspects)
        elif core and (odd := comparison.finer().odd_one([c for c in comparison.order if c not in verdicts])):
            channel, gain = odd
            if gain.mean().sigma < _PRECISE or len(core) >= _MANY:
                gains[channel] = gain
                verdicts[channel] = self.suspects[channel].on_small_error(
                    gain, self._centres, self.fits_gains
                )
        covariances = [own.covariance[-1, :, -1] for own in found]
        noise = noise_shown(
            covariances, [own.noise for own in found], [own.modes for own in found], self.unevenness
        )
        columns: dict[str, Any] = {
            "gain": [gain.mean().value for gain in gains],
            "gain_sigma": [gain.mean().sigma for gain in gains],
            "correlation": [pairs.best_correlation(c) for c in range(len(gains))],
            "angle": np.degrees(angles.value),
            "angle_sigma": np.degrees(angles.sigma),
            **noise._asdict(),
        }
        rows = [
            {name: float(own[c]) if np.isfinite(own[c]) else None for name, own in columns.items()}
            | verdicts.get(c, Verdict())._asdict()
            for c in range(len(gains))
        ]
        return {"channels": rows, "b_over_e": self._b_over_e(found, core) if self.spin else 0.0}

    @property
    def _centres(self) -> np.ndarray:
        return np.array([band.centre for band in self.bands])

    def _skies(self, found: list[BandCovariance], part: int) -> list[BandSky]:
        """The noise is gauged on the last part, which for polarisation is B."""
        squared = np.outer(self.response, self.response)
        return [
            BandSky.of(
                own[part, :, part] / squared, noise / np.diag(squared), modes, own[-1, :, -1] / squared
            )
            for own, noise, modes in found
        ]

    def _angles(self, strangers: list[Stranger], found: list[BandCovariance]) -> _Angles:
        start, remaining = np.zeros(len(self.suspects)), []
        if not self.spin:
            return _Angles(start, start + np.inf, strangers)
        for own in strangers:
            if self.fits_angles and own.change and not own.change.is_mirrored:
                start[own.channels] = start[own.change.other] + own.change.phase / 2
            else:
                remaining.append(own)
        others = np.setdiff1d(np.arange(len(start)), [c for own in remaining for c in own.channels])
        covariances, modes = [own.covariance for own in found], [own.modes for own in found]
        return _Angles(*fit_angles(covariances, modes, start, others.astype(int)), remaining)

    def _on_units(self, pairs: Pairs) -> dict[int, Verdict]:
        """Channels that see one sky differ in brightness only as some law allows. That needs no CMB."""
        laws, size = (
            np.abs(np.column_stack([self.laws, np.ones(len(self.laws))])) + 1e-300,
            pairs.size / self.response,
        )
        order, verdicts = _by_frequency(self.suspects), {}

        def partners(c: int) -> list[int]:
            sides = order[: order.index(c)][::-1], order[order.index(c) + 1 :]
            found = (next((d for d in side if pairs.correlation[c, d] > _ALIKE), None) for side in sides)
            return [d for d in found if d is not None]

        def is_possible(c: int, d: int) -> bool:
            ratios = laws[c] / laws[d]
            return bool(ratios.min() / _ROOM < size[c] / size[d] < ratios.max() * _ROOM)

        for c in order:
            if (others := partners(c)) and not any(is_possible(c, d) for d in others):
                is_clear = len(others) > 1 or any(is_possible(others[0], d) for d in partners(others[0]))
                verdicts[c] = on_unit(size[c] / size[others[0]], self.suspects[others[0]], is_clear)
        # A channel whose only partner is wrong for certain is innocent.
        sure = {c for c, own in verdicts.items() if own.action != "keep"}
        return {c: own for c, own in verdicts.items() if c in sure or not sure & {*partners(c)}}

    def _on_likeness(self, angles: _Angles) -> dict[int, Verdict]:
        turns = enumerate(map(on_angle, angles.value, angles.sigma))
        verdicts = {c: own for c, own in turns if own.cause and not self.fits_angles}
        return verdicts | {
            c: on_stranger(own, self.suspects, self.spin) for own in angles.strangers for c in own.channels
        }

    def _with_gains(
        self, known: dict[int, Verdict], gains: list[Gain], has_cmb: bool, pairs: Pairs
    ) -> dict[int, Verdict]:
        """The CMB convicts more channels, and acquits some: the SZ effect alone can reverse a sky's sign."""
        verdicts = dict(known)
        negated = [c for own in pairs.strangers if own.change and not self.spin for c in own.channels]
        for c, (suspect, gain) in enumerate(zip(self.suspects, gains, strict=True)):
            is_right = gain.mean().differs_from(0, 0) and not gain.is_off(LARGE)
            if c in negated and (is_right or not has_cmb):
                verdicts[c] = Verdict() if is_right else known[c]._replace(action="keep")
            elif c in known and known[c].action != "keep":
                continue
            elif gain.is_off(LARGE):
                verdicts[c] = suspect.on_gain(gain, self._centres)
            elif not is_right and c in pairs.loners and self._should_be_alike(c):
                evidence = f"its best correlation with another channel is {pairs.best_correlation(c):.2f}"
                verdicts[c] = suspect.on_other_sky(evidence, "keep")
        return verdicts

    def _should_be_alike(self, c: int) -> bool:
        """Whether another channel is near enough in frequency, or this one is known to be out of order."""
        ratios = np.delete([own.ghz / self.suspects[c].ghz for own in self.suspects], c)
        is_near = not self.has_lines and np.abs(np.log(ratios)).min() < np.log(_NEIGHBOUR)
        return bool(is_near or self.suspects[c].is_scrambled)

    def _b_over_e(self, found: list[BandCovariance], core: list[int]) -> float:
        """The least power that the CMB has in B, over its power in E; 0 unless it is seen in both."""
        ratios = []
        for ell, *skies in zip(self._centres, self._skies(found, 0), self._skies(found, 1), strict=True):
            e, b = (reference_cmb(own, np.array(core, int), self.laws, TOLERANCE) for own in skies)
            ratios += [b.least_power / e.power if b else 0.0] if e and ell > _PAST_THE_BUMP else []
        return float(np.median(ratios or [0]))
