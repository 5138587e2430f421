"""The disk that a run needs."""

from collections.abc import Callable

import numpy as np

from daskmem.engine import Plan
from daskmem.io.maps.sources import grid_of
from daskmem.kernels.local.needlets import cosine_windows, default_peaks, gain_windows, grid_for, reach_of
from daskmem.kernels.priors.bands import prior_grid, prior_windows
from daskmem.kernels.priors.error_maps import COARSE_NSIDE
from daskmem.kernels.priors.nodes import FINEST_NSIDE
from daskmem.kernels.sphere.modes import first_mode, mode_count
from daskmem.kernels.sphere.spin import PARTS
from daskmem.stages.budget import table_bytes
from daskmem.stages.job import Job


def disk_needed(job: Job, plan: Plan) -> int:
    """Bytes in the output folder at their peak, if every channel's scratch array were there at once."""

    def padded(length: int, chunk: int) -> int:
        return length if length <= chunk else -(-length // chunk) * chunk

    def pixels(nside: int) -> int:
        return padded(12 * nside**2, plan.pixel_chunk)

    def leg(nside: int) -> int:
        return 16 * padded(4 * nside, plan.ring_block) * padded(job.lmax + 1, plan.order_block) * plan.blocked

    channels, fields, modes = (
        len(job.channels),
        len(job.fields),
        padded(mode_count(job.lmax), plan.mode_chunk),
    )
    sources = [source for c in job.channels for source in (*c.maps.skies, c.maps.noise) if source]
    inputs = sum(pixels(source.nside) * source.dtype.itemsize for source in sources)
    cut = job.is_cut * (13 * sum(map(pixels, job.input_nsides)) + 16 * modes * (channels + 2))
    residuals = 8 * channels * padded(first_mode(job.lmax, job.residual_top + 1), plan.mode_chunk)
    harmonic = modes * (24 * channels + 16 * fields) + residuals + 4 * table_bytes(job)
    maps = len(job.mapped) + len(job.mapped_moments)
    outputs = 2 * job.map_dtype.itemsize * (maps * pixels(job.nside) + channels * pixels(job.residual_nside))
    scratch = max(
        (1 + job.is_cut) * sum(leg(c.nside) for c in job.channels), len(job.mapped) * leg(job.nside)
    )
    if job.coupled_iterations:
        scratch += modes * (80 * channels + 112 * fields) + 8 * sum(pixels(c.nside) for c in job.channels)
    if job.is_cut and (job.smooth_fill or job.coupled_iterations):
        scratch = max(
            scratch, sum(22 * pixels(c.nside) + leg(c.nside) for c in job.channels) + 16 * modes * channels
        )
    if job.has_bands:
        kept, passing = _local_bytes(job, plan, pixels)
        harmonic, scratch = harmonic + kept + 16 * modes * len(job.local), max(scratch, passing)
    if job.local_priors:
        kept, passing = _prior_bytes(job, plan, pixels)
        harmonic += kept + 16 * modes * fields * (1 + job.has_splits)
        scratch = max(scratch, passing + job.has_splits * kept)
    kept, passing = _joint_bytes(job, plan, pixels, modes)
    harmonic, scratch = harmonic + kept, max(scratch, passing)
    if job.has_splits:  # the half-differences take the same way, and may need a variance map
        harmonic += 16 * modes * ((1 + job.is_cut) * channels + 2 * fields)
        inputs += 8 * sum(pixels(c.nside) for c in job.channels if c.maps.noise_form == "splits")
        outputs += 2 * job.map_dtype.itemsize * len(job.mapped) * pixels(job.nside)
        scratch += _local_bytes(job, plan, pixels)[0] if job.local else 0
    if job.spectra:  # the analysis taper, and all that is measured under it
        cut += 32 * pixels(job.input_nsides[-1]) + 16 * modes * (1 + job.has_splits) * (
            channels + len(job.local) + 1
        )
        scratch = max(scratch, (1 + job.spin) * channels * (16 * modes + leg(job.input_nsides[-1])))
    if job.spin:  # all else is there twice
        inputs += (
            sum(3 * pixels(c.nside) * c.maps.noise.dtype.itemsize for c in job.channels if c.maps.noise) // 2
        )
        cut += job.is_cut * (24 * pixels(job.input_nsides[-1]) * (1 + len(job.local)) + 40 * modes * channels)
        scratch *= 1 + job.is_cut
    return int(len(PARTS[job.spin]) * (inputs + cut + harmonic + outputs + scratch) + 10e6)


def _joint_bytes(job: Job, plan: Plan, pixels: Callable[[int], int], modes: int) -> tuple[int, int]:
    """On disk, for CAR maps, rotations and the channels' own footprints: what stays, and the most scratch."""
    kept = passing = 0
    for maps, top in job.resampled:
        grid, copies, size = grid_of(maps.skies[0]), 1 + maps.has_splits, maps.dtype.itemsize
        rings = grid.widened(np.pi / 8)[0].rows if grid else 4 * maps.nside
        kept += grid.rows * grid.columns if grid else pixels(maps.nside)
        passing += copies * (
            (3 * size + 6) * pixels(maps.nside) + 48 * mode_count(top) + 4 * size * rings * top
        )
    if job.car:
        kept += 2 * job.map_dtype.itemsize * len(job.mapped) * job.car.grid.rows * job.car.grid.columns
        passing = max(passing, 16 * len(job.mapped) * (job.car.grid.rows * job.lmax + modes))
    if not job.has_regions:
        return kept, passing
    groups, regions, copies = len(job.coverage.groups), job.coverage.most_regions, 1 + job.has_splits
    guided = [own for number, own in enumerate(job.channels) if job.coverage.is_guided(number)]
    in_bands = sum(pixels(prior_grid(len(own), job.lmax)) for own in prior_windows(job.windows, job.spin))
    kept += (groups + 1) * (5 * pixels(job.input_nsides[-1]) + 16 * modes) + 16 * modes * len(guided) * copies
    kept += 4 * regions * in_bands * (2 * job.has_bands + (job.local_priors or job.has_model))
    filling = sum(22 * pixels(own.nside) + 16 * modes for own in guided) * copies
    blending = job.has_model * regions * len(job.fields) * (8 * modes + 4 * in_bands) * copies
    return kept, max(passing, filling, blending, 8 * groups * in_bands)


def _local_bytes(job: Job, plan: Plan, pixels: Callable[[int], int]) -> tuple[int, int]:
    """On disk, for bands, cells and error maps: what stays, and the most scratch. `pixels` counts padding."""
    top, channels, local = reach_of(job.windows), len(job.channels), max(len(job.local), 1)
    peaks = default_peaks(job.windows, 1) if job.peaks is None else job.peaks
    windows = (cosine_windows(peaks, top) if job.local else []) + (
        gain_windows(job.windows) if job.fit_gains else []
    )
    ends = [len(window) for window in windows]
    in_bands, coarse = sum(pixels(grid_for(end)) for end in ends), 12 * min(job.input_nsides[-1], 256) ** 2
    kept = (
        4 * in_bands * (channels + job.is_cut + 2 * local) + (channels + local * (8 * len(ends) + 9)) * coarse
    )
    legs = plan.blocked * sum(32 * grid_for(end) * end for end in ends)
    kept += len(job.local) * (
        4 * pixels(max(job.input_nsides[-1], job.lmax // 2)) + 32 * mode_count(job.lmax)
    )
    return kept + 21 * len(job.local) * pixels(job.nside), max(
        channels * legs, local * (16 * in_bands + 2 * legs)
    )


def _prior_bytes(job: Job, plan: Plan, pixels: Callable[[int], int]) -> tuple[int, int]:
    """The same for local priors: their band maps and nodes, and the maps of errors, sums and parameters."""
    ends = [len(window) for window in prior_windows(job.windows, job.spin)]
    channels, outputs = len(job.channels), len(job.fields) + len(job.doubted_moments)
    in_bands = sum(pixels(prior_grid(end, job.lmax)) for end in ends)
    nodes = sum(min(end**2, 12 * FINEST_NSIDE**2) for end in ends) * 8 * channels * (channels + 3)
    maps = outputs * (24 * pixels(job.nside) + 24 * 12 * min(job.nside, COARSE_NSIDE) ** 2)
    legs = plan.blocked * sum(32 * prior_grid(end, job.lmax) * end for end in ends)
    alm = sum(8 * max(mode_count(end), plan.mode_chunk) for end in ends)
    passing = max(channels * legs, outputs * (4 * in_bands + legs + alm))
    return 4 * in_bands * (channels + job.is_cut) + nodes + maps, passing
