"""The footprints of a run in which each channel keeps its own, and the sky that they cover together."""

from functools import partial

import numpy as np

from daskmem.engine import Product
from daskmem.engine.transforms import alm_recipe
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.footprint.footprint import CutSky, Footprint
from daskmem.stages.footprint.seen import Mask, inside_all, mask_recipe, masks_of
from daskmem.stages.ingest.maps import stored_maps
from daskmem.stages.stage import Context, stage, view

_Group = tuple[list[Mask], int, bool]  # its masks, its number of channels, and whether any is the CMB's


@stage("cut", "coverage/sky", masks_of, when=lambda job: job.has_regions and job.is_cut)
def covered_sky(context: Context) -> list[Product]:
    """seen (pixel) at the finest nside, wherever there are channels enough to separate."""
    coverage, nside = context.job.coverage, context.job.input_nsides[-1]
    groups = [
        (masks_of(context, own), len(own), bool({*own} & {*coverage.cmb_channels})) for own in coverage.groups
    ]
    masks = [(partial(_is_covered, groups, nside), nside)]
    return [
        context.product("", mask_recipe, masks, nside, "no pixel is seen by two channels", by_content=True)
    ]


def _is_covered(groups: list[_Group], nside: int, pixels: Span) -> np.ndarray:
    count, has_cmb = np.zeros(pixels[1] - pixels[0], np.uint8), np.zeros(pixels[1] - pixels[0], bool)
    for masks, size, is_cmb in groups:
        seen = inside_all(masks, nside, pixels)
        count += seen * np.uint8(size)
        has_cmb |= seen & is_cmb
    return has_cmb & (count > 1)


@view(stored_maps)
def _masked_groups(context: Context) -> dict[int, int]:
    """The nside of each group that misses some of the sky, by the group's number."""
    job = context.job
    firsts = {number: job.channels[group[0]] for number, group in enumerate(job.coverage.groups)}
    return {
        number: own.nside
        for number, own in firsts.items()
        if job.is_cut or stored_maps(context, own.name).summary["seen"] < 12 * own.nside**2
    }


@stage("cut", "coverage/group{}", masks_of, covered_sky, _masked_groups, when="has_regions")
def _group_masks(context: Context) -> list[Product]:
    """seen (pixel), on the group's own grid."""
    job, products = context.job, []
    sky = [(covered_sky(context)["seen"].span, job.input_nsides[-1])] if context.has(covered_sky) else []
    for number, nside in _masked_groups(context).items():
        group = job.coverage.groups[number]
        problem = f"channel {job.channel_names[group[0]]!r} shares no pixel with another; leave it out"
        masks = masks_of(context, group) + sky
        products.append(context.product(number, mask_recipe, masks, nside, problem, by_content=True))
    return products


@view(_group_masks, _masked_groups, when="has_regions")
def group_footprints(context: Context) -> dict[int, CutSky]:
    """By the group's number. One that sees the whole sky is left out."""
    masks = {n: (nside, _group_masks(context, n)) for n, nside in _masked_groups(context).items()}
    return {n: CutSky(nside, own.summary["sky_fraction"], own["seen"]) for n, (nside, own) in masks.items()}


@view(group_footprints, when="has_regions")
def own_footprint(context: Context, channel: int) -> Footprint:
    job = context.job
    whole = Footprint(job.channels[channel].nside, 1.0)
    return group_footprints(context).get(job.coverage.group_of(channel), whole)


@stage("cut", "coverage/alm{}", group_footprints, when="has_regions")
def _group_alm(context: Context) -> list[Product]:
    """T (mode) of each mask, from which it is smoothed."""
    return [
        context.product(number, alm_recipe, sky.mask.span, sky.nside, context.job.lmax, True)
        for number, sky in group_footprints(context).items()
    ]


@view(_group_alm, group_footprints, when="has_regions")
def group_alm(context: Context) -> dict[int, StoredArray]:
    """By the group's number, as `group_footprints`."""
    return {number: _group_alm(context, number)["T"] for number in group_footprints(context)}
