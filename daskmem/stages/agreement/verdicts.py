"""What is wrong with a channel that disagrees with the others, in words, and what is done about it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from daskmem.io.maps.frames import NAMES
from daskmem.kernels.agreement.consensus import Gain
from daskmem.sky.units import UK_CMB, UK_RJ
from daskmem.stages.agreement.pairs import Stranger
from daskmem.stages.ingest.sample import is_out_of_order
from daskmem.stages.job import ChannelModel, Job

LARGE = 0.1  # a gain this far from 1 is a fault. Smaller errors are for the fit of the gains
_FITTED = (0.2, 5.0)  # the range of gains that are fitted; beyond it the unit is wrong
_FITTED_SIGMA = 0.1  # of the gain, at most
_NAMED, _DRIFT = 0.02, 0.04  # smaller errors are named from these on: a gain, and one that drifts with l
_BEYOND_THE_FIT = 0.03  # from this error on, that fit needs a start
_ANGLE_NAMED, _ANGLE_BORNE, _ANGLE_SIGMAS = np.radians(1), np.radians(10), 6

Action = Literal["keep", "doubt gains", "fit gain", "leave out", "refuse"]
_CONVENTION = 'give it polarisation = { convention = "IAU" }, or "COSMO"'


class Verdict(NamedTuple):
    action: Action = "keep"
    cause: str = ""  # a clause, and then what to do


@dataclass(frozen=True)
class Suspect:
    """What a message may need to say of a channel."""

    name: str
    ghz: float
    fwhm_arcmin: float
    is_scrambled: bool
    cmb_in_rj: float

    @classmethod
    def of(cls, channel: ChannelModel, job: Job) -> "Suspect":
        cmb_in_rj = channel.band.conversion(UK_CMB, UK_RJ) if channel.frequency_ghz < 1000 else 0.0
        is_scrambled = is_out_of_order(channel.maps.sources[0], job.scans[channel.name]["disorder"])
        return cls(channel.name, channel.frequency_ghz, channel.fwhm_arcmin, is_scrambled, cmb_in_rj)

    def on_gain(self, gain: Gain, ell: np.ndarray) -> Verdict:
        """For one whose `gain` is off, in bands that are centred on `ell`."""
        mean, known = gain.mean(), np.isfinite(gain.chance)
        value, sigma, holds = float(mean.value), float(mean.sigma), _holds(mean)
        if self.is_scrambled:
            return self.on_other_sky(holds)
        if mean.differs_from(0, 0) and value < 0:
            return Verdict("leave out", f"{holds}, so its sign is wrong")
        is_seen = mean.differs_from(0, 0)
        if is_seen and not np.any(known & (gain.value > _FITTED[0]) & (gain.value < _FITTED[1])):
            return Verdict("leave out", f"{holds}, which no gain explains; check its `unit`")
        is_rising = np.ptp(gain.value[known]) > LARGE and not mean.differs_from(1, LARGE)
        if is_rising or gain.differs_from(value, LARGE * abs(value) / 2).any():
            return Verdict("leave out", self._drift(gain, ell))
        if not is_seen:
            return self.on_other_sky(holds)
        cause = f"{holds} (its gain); check its calibration, its `unit` and its beam"
        if abs(abs(np.log(value)) - abs(np.log(self.cmb_in_rj + 1e-30))) < 0.03:
            cause += ". That is also the ratio of K_CMB to K_RJ at its frequency"
        return Verdict("fit gain" if sigma < _FITTED_SIGMA * value else "leave out", cause)

    def on_small_error(self, gain: Gain, ell: np.ndarray, fits_gains: bool) -> Verdict:
        """For one that is off by less than LARGE. The fit of all the gains takes that out in silence."""
        mean = gain.mean()
        if gain.differs_from(float(mean.value), _DRIFT / 2).any():
            return Verdict("keep", self._drift(gain, ell) if gain.differs_from(1, _DRIFT).any() else "")
        if fits_gains and mean.differs_from(1, _BEYOND_THE_FIT):
            return Verdict("fit gain")
        cure = "check its calibration" if fits_gains else 'set calibration = "fit"'
        is_named = abs(mean.value - 1) > max(_NAMED, 3 * mean.sigma)
        return Verdict("doubt gains", f"{_holds(mean)} (its gain); {cure}" if is_named else "")

    def _drift(self, gain: Gain, ell: np.ndarray) -> str:
        """A Gaussian beam of the wrong width gives ln g = a - l^2 (sigma_true^2 - sigma^2) / 2."""
        good = np.flatnonzero(gain.sigma < np.maximum(np.abs(gain.value), 1) / 5)
        first, last = (good if len(good) > 1 else np.flatnonzero(np.isfinite(gain.chance)))[[0, -1]]
        low, high = gain.value[[first, last]]
        cause = (
            f"it holds {low:.2f} times the others' CMB near l = {ell[first]:.0f}, and {high:.2f} times near "
            f"l = {ell[last]:.0f}; check its beam, its pixel window and any smoothing or filtering"
        )
        if low < 1 / 2 < high:  # no beam takes away the large scales
            return f"{cause}. A filtered map needs a `transfer`"
        if first < last and min(low, high) > 0:
            wider = 16 * np.log(2) * np.log(low / high) / (ell[last] ** 2 - ell[first] ** 2)
            if (square := self.fwhm_arcmin**2 + wider * (10800 / np.pi) ** 2) > 0:
                cause += f". A beam of {np.sqrt(square):.3g} arcmin would fit, not {self.fwhm_arcmin:.3g}"
        return cause

    def on_other_sky(self, evidence: str, action: Action = "leave out") -> Verdict:
        if self.is_scrambled:
            return Verdict("leave out", f"{evidence}, and its pixels are out of order; check its `ordering`")
        causes = "its frame, its `ordering`, its `unit`, and that it is a map of the sky"
        return Verdict(action, f"{evidence}, so it is not the same sky; check {causes}")


def _holds(gain: Gain) -> str:
    return f"it holds {float(gain.value):.3g} +- {float(gain.sigma):.2g} times the CMB that the others see"


def on_rivals(rivals: list[tuple[int, float]], suspects: list[Suspect]) -> Verdict:
    """For the first of them."""
    others = ", or ".join(f"channel {suspects[c].name!r} one of {gain:.3g}" for c, gain in rivals[1:])
    cause = f"it seems to have a gain of {rivals[0][1]:.3g}, or else {others}"
    return Verdict("fit gain", f"{cause}. So few channels cannot tell which; check each")


def on_unit(ratio: float, other: Suspect, is_clear: bool) -> Verdict:
    cause = f"in CMB units it is {ratio:.2g} times as bright as channel {other.name!r}, which no sky gives"
    return Verdict("leave out" if is_clear else "keep", f"{cause}; check its `unit`")


def on_stranger(stranger: Stranger, suspects: list[Suspect], spin: int) -> Verdict:
    action: Action = "leave out" if len(stranger.channels) < len(stranger.others) else "refuse"
    if stranger.frames:
        own, theirs = (NAMES[frame] for frame in stranger.frames)
        cause = f"it is in another frame, as if it were {own} and the others {theirs}; rotate it to theirs"
        return Verdict(action, cause)
    change = stranger.change
    assert change
    quarter = round(change.phase / (np.pi / 2))
    is_square = abs(change.phase - quarter * np.pi / 2) < np.radians(20)
    than = f"channel {suspects[change.other].name!r} (a correlation of {change.correlation:.2f})"
    if not spin:
        return Verdict(action, f"its sky is the negative of that of {than}; check its sign")
    if change.is_mirrored and is_square and quarter % 2:
        cause = f"its Q and U are swapped, compared with {than}; check their order"
    elif change.is_mirrored and is_square and quarter:
        cause = f"it has like U but opposite Q to {than}; check the sign of Q"
    elif change.is_mirrored:
        turn = "" if is_square else ", and its angle is off too"
        cause = f"it has like Q but opposite U to {than}, as in the other convention{turn}; {_CONVENTION}"
    elif is_square and abs(quarter) == 2:
        cause = f"its Q and U are both negated, compared with {than}; check their sign"
    else:
        cause = _turned(change.phase / 2, f" against {than}")
    return Verdict(action, cause)


def on_angle(angle: float, sigma: float) -> Verdict:
    """For an angle, in radians, that was measured but is not taken out."""
    if abs(angle) < max(_ANGLE_NAMED, _ANGLE_SIGMAS * sigma):
        return Verdict()
    cause = _turned(angle, f" +- {np.degrees(sigma):.2g} against the others, which mixes E into its B")
    return Verdict("leave out" if abs(angle) > _ANGLE_BORNE else "keep", cause)


def _turned(angle: float, against: str) -> str:
    return f'its polarisation angle is turned by {np.degrees(angle):.3g} degrees{against}; set angles = "fit"'
