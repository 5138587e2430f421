"""Whether maps of Q and U hold sky that is finer than their pixels. That turns E into B at every l."""

import numpy as np

from daskmem.base.errors import Findings
from daskmem.engine import Summary
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.sphere.rings import pixel_area
from daskmem.sky.units import UK_CMB
from daskmem.stages.ingest.scan import DIFFERENCES
from daskmem.stages.job import ChannelModel, Job

_STEP = 1.3  # the usual distance between neighbours in a ring, in radians times nside
_REACH = 8  # times nside: the highest l that is counted
_BRIGHT = 0.3  # the sky's power from pixel to pixel, over the noise's
_AS_ROUGH = 0.8  # a sky that ends at 2 nside has about 0.55 of the roughness of one that goes on
_FALSE_B = 0.5  # of lensing's BB


def notice_aliasing(job: Job, has_pixel_window: bool, findings: Findings) -> None:
    judged = [
        c
        for c in job.channels
        if job.spin and 50 < c.frequency_ghz < 250 and not (c.smoothed or c.maps.is_resampled)
    ]
    sizes = {c.name: _false_b(c, job.scans[c.name], has_pixel_window) for c in judged}
    found = {name: size for name, size in sizes.items() if size > _FALSE_B}
    if len(found) > len(sizes) / 4:  # one among many may be chance
        findings.notice(
            f"the sky of channels {', '.join(found)} has not faded by l = 3 nside, so their pixels turn E "
            f"into B at every l, by roughly {max(found.values()):.2g} times lensing's BB. Give finer maps, "
            "or smooth them before making them coarser. Maps that were made from alm, with none beyond "
            "3 nside, look the same but are safe"
        )


def _false_b(channel: ChannelModel, scan: Summary, has_pixel_window: bool) -> float:
    """The CMB's E beyond 4 nside, which folds down to the lowest l, over lensing's BB. It is rough.

    A simulated sky often ends at lmax, whatever its beams. So it is 0 unless the map is as rough from pixel
    to pixel as a sky that goes on.
    """
    nside, ell = channel.nside, np.arange(_REACH * channel.nside)
    variance = np.radians(channel.fwhm_arcmin / 60) ** 2 / (8 * np.log(2))
    power = (2 * ell + 1) * np.exp(-(ell**2) * (variance + has_pixel_window * pixel_area(nside) / 12))
    if not scan["roughness"] or power[4 * nside :].sum() < 1e-6 * power.sum():
        return 0.0
    first, sixth = np.square(scan["roughness"]) - 1
    if sixth < _BRIGHT:
        return 0.0
    power *= cmb_spectrum(len(ell) - 1, "EE")
    expected = _differences(power, nside)
    noise = (scan["usual_noise"] * channel.band.conversion(channel.unit, UK_CMB)) ** 2
    is_sky = expected[1] / noise > min(sixth / 3, 1)  # and not noise that was understated
    goes_on = sixth > _AS_ROUGH * first * expected[1] / expected[0]
    return is_sky * goes_on * power[4 * nside :].sum() / (24 * nside**2) / cmb_spectrum(10, "BB")[10]


def _differences(power: np.ndarray, nside: int) -> list[float]:
    """The variance of Q's first and sixth differences along a ring, as the scan normalises them."""
    ell = np.arange(0, len(power), stride := max(nside // 16, 1))
    step = 2 * np.sin(np.outer(ell, np.cos(np.linspace(0.05, 1.52, 16))) * _STEP / nside / 2)
    by_l = power[ell] * stride / (8 * np.pi)
    return [by_l @ np.mean(step ** (2 * n), axis=1) / gain for n, gain in DIFFERENCES.items()]
