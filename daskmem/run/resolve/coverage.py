"""Sorting the channels into surveys by their footprints, from the scans' glimpses of them."""

from dataclasses import replace

import numpy as np

from daskmem.base.errors import Findings
from daskmem.engine import Summary
from daskmem.kernels.sphere.regions import MOST_GROUPS
from daskmem.run.model import Run
from daskmem.run.resolve.coupled import can_be_coupled
from daskmem.sky.beams import map_window
from daskmem.sky.fields import separability
from daskmem.stages.coverage import Channels, Coverage, Survey
from daskmem.stages.job import ChannelModel, Job

_CMB_GHZ = 20, 300  # outside this range a channel is mostly foreground, and can only help to clean others
_ALIKE = 0.9  # of its survey's widest footprint, that a channel must see
_GUIDING = 0.1  # of a survey's footprint, that its guides must see
_NEARLY_ALL = 0.95  # of the sky that is used: the maps' default beam is one that so much of it has
_CURE = 'coverage = "each" uses every channel wherever it has data'


def footprints_differ(channels: list[ChannelModel], scans: dict[str, Summary]) -> bool:
    shapes = {(channel.nside, scans[channel.name]["cut_checksum"]) for channel in channels}
    return bool(np.ptp(_areas(channels, scans)) > 1e-12 or len(shapes) > len({nside for nside, _ in shapes}))


def check_common_cut(
    channels: list[ChannelModel], scans: dict[str, Summary], run: Run, findings: Findings
) -> None:
    """Say what is lost by cutting every channel to the sky that all see."""
    glimpses = _glimpses(channels, scans)
    if glimpses.any(axis=1).all() and not glimpses.all(axis=0).any():
        findings.problem(f"the channels' cuts together leave no sky that all see; {_CURE}")
    if not footprints_differ(channels, scans):
        return
    cuts = zip(channels, 1 - _areas(channels, scans), strict=True)
    shares = ", ".join(f"{channel.name} {100 * share:.3g}%" for channel, share in cuts if share)
    effect = "so the maps hold no data there"
    if run.solver.coupled_iterations:
        effect = "so spectra and errors leave it out; in the coupled maps each channel keeps its own"
    elif can_be_coupled(run):
        effect += "; coupled_iterations fills a hole from the other channels"
    findings.notice(
        f"the channels have different cuts ({shares}). Their union (mask.fits) "
        f"is applied to every channel, {effect}. {_CURE}"
    )


def with_coverage(jobs: list[Job], run: Run, findings: Findings) -> list[Job]:
    """The scanned jobs, with their cuts and surveys."""
    found = []
    for job in jobs:
        with findings.about_spin(job.spin):
            if run.coverage == "each" and footprints_differ(list(job.channels), job.scans):
                job = _with_surveys(job, run, findings)
        areas = _areas(list(job.channels), job.scans)
        found.append(replace(job, is_cut=bool(np.any(areas[job.shared] < 1))))
    if not found[0].has_regions or run.output.fwhm_arcmin is not None:
        return found
    return [_with_beam(job, _widely_reached_fwhm(found[0]), run.pixel_window) for job in found]


def _areas(channels: list[ChannelModel], scans: dict[str, Summary]) -> np.ndarray:
    return np.array([scans[channel.name]["seen"] / (12 * channel.nside**2) for channel in channels])


def _glimpses(channels: list[ChannelModel], scans: dict[str, Summary]) -> np.ndarray:
    """(channel, direction): whether it is seen."""
    rows = (np.frombuffer(bytes.fromhex(scans[channel.name]["glimpse"]), np.uint8) for channel in channels)
    return np.array([np.unpackbits(row) for row in rows], bool)


def _with_surveys(job: Job, run: Run, findings: Findings) -> Job:
    channels, count = list(job.channels), len(job.channels)
    in_range = tuple(i for i, c in enumerate(channels) if _CMB_GHZ[0] < c.frequency_ghz < _CMB_GHZ[1])
    cmb, seen = in_range or tuple(range(count)), _glimpses(channels, job.scans)
    used = (seen.sum(axis=0) > 1) & seen[list(cmb)].any(axis=0)
    are_apart = seen.any(axis=1).all() and not used.any()
    lost, seen = np.mean(seen.any(axis=0) & ~used), seen & used
    surveys = _surveys(seen, _areas(channels, job.scans))
    shared, groups = _shared(job, surveys, seen, cmb), _groups(job)
    if are_apart or not shared:
        findings.problem(
            "no part of the sky is seen by enough channels: it takes two, and for the per-mode solve as many "
            "as can tell its fields apart"
        )
    elif len(groups) > MOST_GROUPS:
        findings.problem(f"the channels have {len(groups)} different footprints; the most is {MOST_GROUPS}")
    elif lost:
        findings.notice(
            f"about {100 * lost:.2g}% of the sky is seen by one channel alone, or by none from "
            f"{_CMB_GHZ[0]} to {_CMB_GHZ[1]} GHz. Nothing can be separated there, so it is cut (mask.fits)"
        )
    if run.fill == "zero":
        findings.notice('fill = "zero" has no effect: channels with footprints of their own are filled')
    return replace(job, coverage=Coverage(groups, surveys, shared, cmb), smooth_fill=True)


def _groups(job: Job) -> tuple[Channels, ...]:
    found: dict[tuple[int, ...], list[int]] = {}
    for number, channel in enumerate(job.channels):
        scan = job.scans[channel.name]
        found.setdefault((channel.nside, scan["seen"], scan["cut_checksum"]), []).append(number)
    return tuple(map(tuple, found.values()))


def _surveys(seen: np.ndarray, areas: np.ndarray) -> tuple[Survey, ...]:
    """A patch that is too small for the glimpses goes by its area, and is taken to lie inside the widest."""
    counts, overlaps = seen.sum(axis=1), seen.astype(int) @ seen.T

    def is_like(channel: int, widest: int) -> bool:
        if counts[widest]:
            return bool(overlaps[channel, widest] >= _ALIKE * counts[widest])
        return bool(areas[channel] >= _ALIKE * areas[widest])

    members: dict[int, list[int]] = {}  # by each survey's widest channel
    for channel in np.lexsort((-areas, -counts)).tolist():
        members.setdefault(next((own for own in members if is_like(channel, own)), channel), []).append(
            channel
        )
    surveys: dict[int, Survey] = {}
    for widest, channels in members.items():
        unguided = [own for own in surveys if not surveys[own].guides]
        guide = max(unguided, key=lambda own: overlaps[widest, own], default=None)
        if guide is None or overlaps[widest, guide] < _GUIDING * counts[widest]:
            surveys[widest] = Survey(tuple(sorted(channels)))
        else:
            surveys[widest] = Survey(tuple(sorted(channels)), surveys[guide].channels)
    return tuple(surveys.values())


def _shared(job: Job, surveys: tuple[Survey, ...], seen: np.ndarray, cmb: Channels) -> Channels:
    """The channels of the widest part of the sky that has enough of them. Empty if none has."""
    free = [field for block in job.blocks for field in block.fields] if job.has_model else []
    skies = [seen[list(survey.channels)].all(axis=0) for survey in surveys]
    skies += sorted((a & b for i, a in enumerate(skies) for b in skies[:i]), key=lambda sky: -sky.sum())
    for sky in (own for own in skies if own.any() or not seen.any()):
        inside = (
            own for own in surveys if (seen[list(own.channels)] & sky).sum(axis=1).max() >= _ALIKE * sky.sum()
        )
        channels = sorted(channel for survey in inside for channel in survey.channels)
        is_enough = len(channels) >= max(2, len(free)) and {*channels} & {*cmb}
        if is_enough and not (free and separability(job.mixing[channels][:, free])[1]):
            return tuple(channels)
    return ()


def _widely_reached_fwhm(job: Job) -> float:
    """A patch's sharper beam would blow up the noise on the rest of the sky."""
    seen, widths = _glimpses(list(job.channels), job.scans), [c.fwhm_arcmin for c in job.channels]
    sharpest = np.where(seen.T, widths, np.inf).min(axis=1)[seen.sum(axis=0) > 1]
    return float(np.quantile(sharpest, _NEARLY_ALL, method="lower")) if len(sharpest) else job.fwhm_arcmin


def _with_beam(job: Job, fwhm_arcmin: float, has_pixel_window: bool) -> Job:
    window = map_window(fwhm_arcmin, job.nside if has_pixel_window else None, job.lmax, job.spin)
    return replace(job, fwhm_arcmin=fwhm_arcmin, output_window=window)
