"""Chunk sizes that keep a run inside its memory budget."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from daskmem.base.errors import InputError
from daskmem.engine import Plan
from daskmem.engine.plan import PIXEL_QUANTUM, format_bytes
from daskmem.engine.resources import Resources
from daskmem.io.maps.sources import frame_of, grid_of
from daskmem.kernels.local.needlets import grid_for
from daskmem.kernels.priors.bands import prior_grid
from daskmem.kernels.priors.error_maps import COARSE_NSIDE, PLACE_NSIDE
from daskmem.kernels.spectra.bandpowers import default_edges
from daskmem.kernels.sphere.diffusion import SWEEPS
from daskmem.kernels.sphere.latitudes import cached_bytes
from daskmem.kernels.sphere.modes import mode_count
from daskmem.kernels.sphere.spin import PARTS
from daskmem.stages.job import AGREEMENT_TOP, HIGHEST_OVERLAP_TOP, Job, Setup

_BASE_BYTES = 330e6  # the interpreter, the libraries, and Numba's compiler at its peak
_REPORT_BYTES = 140e6  # Matplotlib and the reduced maps, on top of what the tasks left behind
_SLACK = 1.25  # for memory that the allocator has not given back
_MOST_MOMENTS = 4  # that local priors usually solve for
_TASKS_FOR_A_CLUSTER = 16  # pieces of one map, at least
_QUICK_LMAX, _CHANNELS_A_THREAD = 3072, 3  # a transform of about a second; enough of them to share out evenly


def task_bytes(job: Setup, plan: Plan) -> float:
    """The most that one task holds."""
    nside, orders = job.largest_nside, max([job.lmax, *(top for _, top in job.resampled)]) + 1
    channels, fields, rings = len(job.channels), len(job.fields), 4 * nside
    pixels, modes = min(plan.pixel_chunk, 12 * nside**2), min(plan.mode_chunk, mode_count(job.lmax))
    reading = 40 * (pixels + 2 * rings) + 32 * orders * min(plan.ring_block, rings)
    if plan.blocked:
        transform = max(reading, 64 * rings * min(plan.order_block, orders) + 64 * modes)
    else:
        leg_and_caps = (4 if job.single else 8) * (2 * rings * orders + 4 * min(nside, job.lmax) ** 2)
        transform = reading + leg_and_caps + 64 * (modes + rings * plan.order_block)
    if job.spin:  # two rows, and to read them a covariance or a taper's derivatives
        transform = 2 * transform + 100 * pixels
    solving = modes * (72 * channels + (160 if job.coupled_iterations else 40) * fields) * (
        2 if job.has_splits or job.unbiased else 1
    ) + (3 if job.coupled_iterations else 1) * table_bytes(job)
    heaviest = max((170 if job.spin else 110) * pixels, transform, solving, 3 * table_bytes(job))
    if isinstance(job, Job):  # every channel's large scales, as alm and as a band's maps
        top = min(job.lmax, AGREEMENT_TOP)
        heaviest = max(
            heaviest, (2 if job.spin else 1) * channels * (16 * mode_count(top) + 96 * grid_for(top) ** 2)
        )
    if (splits := max(len(channel.maps.skies) for channel in job.channels)) > 2:
        heaviest = max(heaviest, (110 + 24 * splits) * (2 if job.spin else 1) * pixels)
    if job.smooth_fill or job.resampled:
        heaviest = max(heaviest, 60 * (pixels + 2 * (SWEEPS + 1) * rings))
    if job.has_bands:
        band_pixels = min(plan.pixel_chunk, 12 * max(nside, grid_for(job.lmax)) ** 2)
        # Reading every channel's band map into a transform; and the weights of a chunk of the error map.
        heaviest = max(
            heaviest, transform + (4 * channels + 24) * band_pixels, 2**15 * (50 * channels + 1000)
        )
    if (
        job.local and (job.has_splits or not isinstance(job, Job)) and not plan.blocked
    ):  # a band's sum and its cells
        heaviest = max(heaviest, transform + 12 * len(job.local) * 12 * grid_for(job.lmax) ** 2)
    if job.local_priors:  # a chunk of a band's maps and of its fields, and their nodes
        rows = (channels + fields + _MOST_MOMENTS) * (3 if job.has_splits else 1)
        heaviest = max(
            heaviest, (40 + 4 * rows) * min(plan.pixel_chunk, 12 * prior_grid(job.lmax, job.lmax) ** 2)
        )
    return max(heaviest, _region_bytes(job, plan, transform), _resampling_bytes(job, plan))


def _region_bytes(job: Setup, plan: Plan, transform: float) -> float:
    """In making the regions' shares or blending under them, and in predicting a survey from its guides."""
    if not job.has_regions:
        return 0
    coverage, pixels = job.coverage, min(plan.pixel_chunk, 12 * prior_grid(job.lmax, job.lmax) ** 2)
    shares = (60 + 4 * len(coverage.groups) + 12 * coverage.most_regions) * pixels
    modes, predicting = min(plan.mode_chunk, mode_count(job.lmax)), [0]
    for survey in coverage.guided.values():
        channels, guides, top = len(survey.channels), len(survey.guides), min(job.lmax, HIGHEST_OVERLAP_TOP)
        predicting.append(modes * (24 * channels * guides + 64 * (channels + guides)))
        predicting.append(len(PARTS[job.spin]) * (64 * (guides + 2) * mode_count(top) + 100 * top**2))
    return max(transform + shares, *predicting)


def _resampling_bytes(job: Setup, plan: Plan) -> float:
    """A rotation holds all the alm of a map. Reading one in another frame needs its pixels' directions."""
    parts, pixels = len(PARTS[job.spin]), min(plan.pixel_chunk, 12 * job.largest_nside**2)
    needed = [16 * parts * mode_count(job.lmax) if job.car and job.car.frame != job.frame else 0]
    for maps, top in job.resampled:
        size = 8 if grid_of(maps.skies[0]) and maps.dtype.itemsize == 4 else 16
        needed.append((parts * 60 * len(maps.skies) + 120) * pixels)
        needed.append(size * parts * mode_count(top) + 48 * plan.mode_chunk if frame_of(maps.skies[0]) else 0)
    return max(needed)


def _prior_error_bytes(job: Setup) -> float:
    """In the one task that finds the errors under local priors: their covariances, and the coarse maps."""
    if not (isinstance(job, Job) and job.local_priors):
        return 0
    sources = len(job.fields) + 1
    outputs = sources + len(job.doubted_moments)
    covariances = 12 * PLACE_NSIDE**2 * 8 * outputs * (6 * sources * outputs + 12 * len(job.channels))
    return covariances + 12 * min(job.nside, COARSE_NSIDE) ** 2 * (40 + 4 * job.spin) * outputs


def _busiest_bytes(jobs: Sequence[Setup], plan: Plan, workers: int) -> float:
    """The most that so many tasks hold together."""
    usual = [max(task_bytes(job, plan) for job in jobs)] * workers
    return sum(sorted([*usual, *map(_prior_error_bytes, jobs)])[-workers:])


def table_bytes(job: Setup) -> int:
    """Matrices by l, which every solve task reads."""
    return 8 * (job.lmax + 1) * (len(job.channels) + len(job.fields)) ** 2


def bandpower_bytes(jobs: Sequence[Setup]) -> tuple[float, float]:
    """In the largest task that makes or writes the bandpowers, which runs alone; and their size on disk."""
    if not (isinstance(first := jobs[0], Job) and (asked := first.spectra)):
        return 0, 0
    parts = Counter(name for job in jobs for name in job.field_names * len(PARTS[job.spin]))
    channels, ell = sum(len(job.channels) * len(PARTS[job.spin]) for job in jobs), first.lmax + 1
    pairs = sum(n * (n + 1) // 2 for n in (*parts.values(), channels * asked.of_channels))
    points = pairs * (len(asked.bins or default_edges(first.lmax, 1)) - 1)
    stored, rows = (
        8 * points * (points + ell),
        parts.total() + channels * (asked.of_channels or first.has_model),
    )
    return max(6 * stored, 8 * ell * (12 * rows**2 + 2000 * len(jobs))), 2 * stored


def memory_needed(jobs: Sequence[Setup], plan: Plan, report: bool) -> float:
    return (
        _BASE_BYTES
        + report * _REPORT_BYTES * len(jobs)
        + cached_bytes(max(job.largest_nside for job in jobs))
        + 2 * sum(len(PARTS[job.spin]) * table_bytes(job) for job in jobs)
        + max(
            _SLACK * _busiest_bytes(jobs, plan, plan.workers),
            _SLACK * bandpower_bytes(jobs)[0],
        )
    )


def plan_for(jobs: Sequence[Setup], resources: Resources, report: bool) -> Plan:
    if resources.runner.cluster:
        return cluster_plan(jobs, *resources.cluster_threads())
    return local_plan(jobs, resources.runner.workers, resources.local_budget(), report)


def _whole_plan(lmax: int, workers: int, threads: int) -> Plan:
    # Equal chunks, as many as keeps every worker busy, unless they would be too small to be worth a task.
    modes = mode_count(lmax)
    chunks = min(workers * math.ceil(modes / (workers * 2**17)), math.ceil(modes / 2**14))
    return Plan(workers, 2**20, math.ceil(modes / chunks), False, 128, 256, threads)


def local_plan(jobs: Sequence[Setup], workers: int, budget: float, report: bool) -> Plan:
    """The cheapest plan that fits: whole transforms, then blocked ones, then fewer workers at a time."""
    whole = _whole_plan(jobs[0].lmax, workers, threads=workers)
    for plan in (whole, whole.halved(), whole.halved().halved()):
        if memory_needed(jobs, plan, report) <= budget:
            return plan
    for count in range(workers, 0, -1):
        plan = Plan(count, 2**21, 2**17, blocked=True, ring_block=512, order_block=256)
        for _ in range(5):
            if memory_needed(jobs, plan, report) <= budget:
                return plan
            smallest, plan = plan, plan.halved()
    needed = format_bytes(memory_needed(jobs, smallest, report))
    needed += ", or fewer [spectra] bins" * (bandpower_bytes(jobs)[0] > _BASE_BYTES)
    raise InputError(
        f"a memory budget of {format_bytes(budget)} is too small; this run needs at least {needed}"
    )


def cluster_plan(jobs: Sequence[Setup], threads: int, bytes_per_thread: float) -> Plan:
    """Blocked transforms, in pieces that fit a worker's thread and are many enough to share out.

    Blocks cost half as much again, so a few threads take whole ones, if those are quick anyway.
    """
    nside, lmax, pieces = max(job.input_nsides[-1] for job in jobs), jobs[0].lmax, _TASKS_FOR_A_CLUSTER
    if (needed := bandpower_bytes(jobs)[0]) > bytes_per_thread:
        raise InputError(
            f"the bandpowers' covariance needs {format_bytes(needed)} in one thread; use fewer bins"
        )
    if lmax <= _QUICK_LMAX and threads * _CHANNELS_A_THREAD <= min(len(job.channels) for job in jobs):
        whole = replace(_whole_plan(lmax, threads, threads=1), by_channel=True)
        if _SLACK * _busiest_bytes(jobs, whole, 1) <= bytes_per_thread:
            return whole

    def at_most(limit: int, total: int, least: int) -> int:
        return max(min(limit, 2 ** (max(total // pieces, 1).bit_length() - 1)), least)

    plan = Plan(
        threads,
        pixel_chunk=at_most(2**22, 12 * nside**2, PIXEL_QUANTUM),
        mode_chunk=at_most(2**18, mode_count(lmax), 2**8),
        blocked=True,
        ring_block=at_most(512, 4 * nside, 16),
        order_block=at_most(128, lmax + 1, 16),
    )
    for _ in range(5):
        if (needed := _SLACK * _busiest_bytes(jobs, plan, 1)) <= bytes_per_thread:
            return plan
        plan = plan.halved()
    raise InputError(
        f"the cluster's workers are too small; this run needs {format_bytes(needed)} for each thread"
    )
