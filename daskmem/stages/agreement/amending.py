"""A job as the table of agreement leaves it: with gains and angles, and with no weight on a wrong channel."""

from dataclasses import replace
from typing import Any

import numpy as np

from daskmem.base.errors import Findings
from daskmem.sky.fields import separability
from daskmem.stages.agreement.table import agreement
from daskmem.stages.job import ChannelModel, Job
from daskmem.stages.stage import Fitting

_LEFT_OUT = ("leave out", "refuse")
_AS_THEY_ARE = 'calibration = "given" takes the maps as they are'


def amended_jobs(run: Fitting) -> list[Job]:
    """Raises InputError if the channels disagree, and cannot do without those that are wrong."""
    findings, jobs = Findings(quiet=True), []
    for spin in run.spins:
        with findings.about_spin(spin.job.spin):
            rows = agreement(spin).summary["channels"] if spin.has(agreement) else []
            jobs.append(_amended(spin.job, rows, findings) if rows else spin.job)
    findings.raise_problems()
    return jobs


def _amended(job: Job, rows: list[dict[str, Any]], findings: Findings) -> Job:
    channels = list(job.channels)
    if job.spin and job.fit_angles:
        channels = [replace(c, angle=np.radians(row["angle"])) for c, row in zip(channels, rows, strict=True)]
    if job.mends_channels:
        channels = [_mended(*pair) for pair in zip(channels, rows, strict=True)]
    if any(channel.is_left_out for channel in channels):
        channels = [_ending_at(c, c.top) for c in channels]  # they were trimmed beside the one that has gone
        if reason := _why_refused(replace(job, channels=tuple(channels)), rows):
            for channel, row in zip(channels, rows, strict=True):
                if channel.is_left_out:
                    findings.problem(f"channel {channel.name!r}: {row['cause']}")
            findings.problem(
                f"the channels do not hold the same sky, and {reason}; mend those. {_AS_THEY_ARE}"
            )
    gains = np.array([channel.gain for channel in channels])
    return replace(
        job,
        channels=tuple(channels),
        mixing=job.mixing * gains[:, None],
        cmb_mixing=job.cmb_mixing * gains,
        deprojected={
            n: replace(own, mixing=own.mixing * gains[:, None]) for n, own in job.deprojected.items()
        },
        fit_gains=job.fit_gains or bool(np.any(gains != 1)),
        needs_gains=any(row["action"] in ("doubt gains", "fit gain") for row in rows),
    )


def _mended(channel: ChannelModel, row: dict[str, Any]) -> ChannelModel:
    """A map that was multiplied by a wrong factor has had its noise multiplied too, unless that says so."""
    if row["action"] != "fit gain":
        return _ending_at(channel, -1) if row["action"] in _LEFT_OUT else channel
    gain, shown = row["gain"], row["noise"] or 1
    is_scaled = abs(np.log(shown / gain**2)) < abs(np.log(shown))
    return replace(channel, gain=gain, noise_transfer=channel.noise_transfer * (gain**2 if is_scaled else 1))


def _ending_at(channel: ChannelModel, last: int) -> ChannelModel:
    counts = np.arange(len(channel.window)) <= last
    transfer = np.where(counts, channel.noise_transfer, np.inf)
    return replace(channel, window=channel.window * counts, noise_transfer=transfer)


def _why_refused(job: Job, rows: list[dict[str, Any]]) -> str:
    kept = [i for i, row in enumerate(rows) if row["action"] not in _LEFT_OUT]
    if any(row["action"] == "refuse" for row in rows) or 2 * len(kept) <= len(rows):
        return "too few agree to tell which are right"
    free = [field for block in job.blocks for field in block.fields]
    if len(kept) < max(len(free), 3 * bool(job.tensors)) or (
        free and separability(job.mixing[kept][:, free])[1]
    ):
        return "the rest are too few for this run"
    responses = (job.mixing[:, job.field_names.index(name)] for name in job.deprojected)
    if any(
        own.why_unbearable(a, job.windows) for own, a in zip(job.deprojected.values(), responses, strict=True)
    ):
        return "the rest are too few for `deproject`"
    return ""
