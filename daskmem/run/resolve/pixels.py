"""What the first pass over the pixels found: bad values, different cuts, and noise that looks wrong."""

import numpy as np

from daskmem.base.errors import Findings
from daskmem.engine.products import Summary
from daskmem.io.maps.sources import FileSource, Source, Stack, grid_of, unrotated
from daskmem.run.model import Run
from daskmem.run.resolve.coverage import check_common_cut
from daskmem.sky.units import UK_CMB
from daskmem.stages.ingest.sample import is_nested, is_out_of_order
from daskmem.stages.ingest.sentinels import ABSURD
from daskmem.stages.job import ChannelModel

_BELOW, _ABOVE_IF_WHITE = 0.5, 3.0  # the map's small-scale rms over the stated noise's
_PLANCK, _DEEPEST = 33, 1  # uK_CMB arcmin
_QUIET_SHARE = 0.02
_RULED_BY_THE_RIM, _UNEQUAL_NOISE = 0.4, 0.12


def check_pixels(
    channels: list[ChannelModel], scans: dict[str, Summary], run: Run, findings: Findings
) -> None:
    for channel in channels:
        with findings.about(f"channel {channel.name!r}"):
            _check_counts(channel, scans[channel.name], findings)
            _check_noise_level(channel, scans[channel.name], findings)
            _check_splits(scans[channel.name], findings)
            _check_depth(channel, scans[channel.name], findings)
            _check_ordering(channel.maps.sources[0], scans[channel.name]["disorder"], findings)
    if channels and not findings.problems and run.coverage == "common":
        check_common_cut(channels, scans, run, findings)


def _check_counts(channel: ChannelModel, scan: Summary, findings: Findings) -> None:
    maps = channel.maps
    matrix = (
        ", or QU beyond what QQ and UU allow,"
        if maps.noise and isinstance(unrotated(maps.noise), Stack)
        else ""
    )
    if scan["negative"]:
        findings.problem(
            f"{maps.noise} has negative {maps.noise_form}{matrix} in {scan['negative']} pixels; "
            "check `column`, or mask them"
        )
    elif scan["absurd"]:
        findings.problem(
            f"in some pixels of {maps.noise}, 1 / variance exceeds {ABSURD:g}, or the usual by far too much; "
            "if they stand for missing pixels, set them to NaN"
        )
    elif not scan["seen"]:
        findings.problem(
            f"every pixel of {maps.skies[0]} is cut, by UNSEEN or NaN, a mask or its noise map; "
            "0 in a mask is cut"
        )
    elif isinstance(unrotated(maps.skies[0]), Stack) and scan["roughness"] == [0, 0]:
        findings.problem(f"Q and U of {maps.skies[0]} are blank; set polarisation = false")
    elif any(scan["blank"]) and not all(scan["blank"]):
        which = (
            "one of its splits"
            if maps.has_splits
            else f"{'QU'[scan['blank'].index(True)]} of {maps.skies[0]}"
        )
        findings.problem(f"{which} is blank; check `column`")
    elif maps.has_splits and not scan["differing"]:
        findings.problem("two of its splits are the same map, so their difference holds no noise")
    if scan["zero_variance"]:
        findings.notice(f"{maps.noise} is zero in {scan['zero_variance']} pixels, which are taken as cut")
    if scan["marked"]:
        marks = ["exactly zero" if value == 0 else f"{value:g}" for value in scan["marks"]["values"]]
        if scan["marks"]["beyond"] < ABSURD or not marks:
            marks.append("far beyond any sky, like UNSEEN values that were rescaled")
        findings.notice(
            f"{scan['marked']} pixels of {maps.skies[0]} are {' or '.join(marks)}: they are cut as missing"
        )
    if scan["flagged"]:
        findings.notice(
            f"{scan['flagged']} pixels of {maps.noise} have an enormous variance: they are cut as missing"
        )
    share = max(scan["quiet"] * (scan["quiet"] > _QUIET_SHARE), scan["faded"])
    if (
        share and not grid_of(maps.skies[0]) and 20 < channel.frequency_ghz < 300
    ):  # where the CMB is everywhere
        findings.notice(
            f"about {share:.0%} of {maps.skies[0]} is flat, or fades towards zero with its noise, so "
            "spectra are too low. If it was apodised, or unobserved zeros were smoothed, rotated or had a "
            "dipole taken out, give the original map; or give a `mask` that cuts all of that part"
        )
    for complaint in scan["complaints"]:
        findings.notice(complaint)
    if scan["fractional"]:
        findings.notice(
            "a mask has fractional values; every pixel above 0 is kept at full weight, not apodised"
        )


def _check_splits(scan: Summary, findings: Findings) -> None:
    if scan["unequal_sky"]:
        findings.notice("its splits do not hold the same sky; give them one calibration, beam and convention")
    elif abs((ratio := scan["noise_in_difference"]) - 1) > _UNEQUAL_NOISE:
        findings.notice(
            f"its splits differ in noise, so their difference has {ratio:.2g} times the noise power of their "
            "mean, which biases spectra; give an even number of splits"
        )


def _check_depth(channel: ChannelModel, scan: Summary, findings: Findings) -> None:
    maps = channel.maps
    share = (scan["usual_noise"] or np.inf) / np.sqrt(maps.noise_scale)
    if maps.is_pattern and channel.states_noise and share < _RULED_BY_THE_RIM:
        findings.notice(
            f"its noise level is taken as the mean over all pixels of {maps.noise}, which the noisiest rule: "
            f"a usual pixel gets only {share:.2g} of that rms. For a patch, give sigma0 or a variance map"
        )


def _check_ordering(sky: Source, disorder: list[float] | None, findings: Findings) -> None:
    if is_out_of_order(sky, disorder):
        stated, other = ("NESTED", "RING") if is_nested(sky) else ("RING", "NESTED")
        cure = "correct its ORDERING" if isinstance(sky, FileSource) else f'set ordering = "{other}"'
        findings.notice(f"{sky} is read as {stated}, but is far smoother as {other}; if it is so, {cure}")


def _check_noise_level(channel: ChannelModel, scan: Summary, findings: Findings) -> None:
    """No map is smoother than its noise. One that is rougher may just be bright, unless it is white."""
    if scan["roughness"] is None or channel.maps.has_splits:  # splits give a better check
        return
    if grid_of(channel.maps.skies[0]):  # its own pixels are not those that were scanned
        return
    first, sixth = scan["roughness"]
    pixel = np.sqrt(np.pi / 3) / channel.nside
    if not channel.smoothed:  # coloured noise may be above its white level even at the highest l
        colour = np.sqrt(channel.noise_transfer[np.isfinite(channel.noise_transfer)][-1])
        first, sixth = (value / np.clip(value, 1, max(colour, 1)) for value in (first, sixth))
    ratio, floor = min(first, sixth), _BELOW
    if channel.smoothed:
        ell = np.flatnonzero(np.isfinite(channel.noise_transfer))
        step_power = (
            (2 * ell + 1) / (4 * np.pi) * channel.noise_transfer[ell] * np.minimum((ell * pixel) ** 2 / 4, 1)
        )
        ratio, floor = first / (pixel * np.sqrt(step_power.sum()) + 1e-300), _BELOW / 3
    resolved = channel.nside >= 256 or np.radians(channel.fwhm_arcmin / 60) >= 2 * pixel
    white = resolved and not channel.smoothed and first < 1.3 * sixth
    if ratio >= floor:
        ratio = sixth
        if ratio <= (_ABOVE_IF_WHITE if white else _brightest(channel, scan["usual_noise"] * pixel)):
            return
    findings.notice(
        f"the map's small-scale rms is {ratio:.3g} times its stated noise; check the units of both, "
        "and smoothed_to_arcmin if the map was smoothed"
    )


def _brightest(channel: ChannelModel, depth: float) -> float:
    """Above what the sky itself gives in a survey as deep as Planck, or as one that is being built.

    `depth` is in the channel's unit times radians. Large pixels have little noise.
    """
    ghz, deeper = channel.frequency_ghz, 1.0
    if ghz < 450:
        arcmin = 60 * np.degrees(depth * channel.band.conversion(channel.unit, UK_CMB))
        deeper = _PLANCK / arcmin if _DEEPEST < arcmin < _PLANCK else 1.0
    return deeper * (
        300 * max(1, 32 / channel.nside) if 20 < ghz < 300 else 500 * max(1, 64 / channel.nside) ** 2
    )
