"""The cut that channels share, and the footprint of the whole run.

Modes are compared across channels, so a hole in one of them would look like a sky with a strange
spectrum, and end up in the CMB. Hence the union of their cuts, drawn at the coarsest channel's nside so
that its edges are the same in every map.

By default that cut applies to every channel and to the result. With coverage = "each" it is only where the
cross-spectra of the job's `shared` channels are measured.
"""

from daskmem.engine import Product
from daskmem.engine.transforms import alm_recipe
from daskmem.io.store.arrays import StoredArray
from daskmem.stages.footprint.footprint import CutSky, Footprint
from daskmem.stages.footprint.own import covered_sky, own_footprint
from daskmem.stages.footprint.seen import mask_recipe, masks_of
from daskmem.stages.stage import Context, stage, view

_NO_SKY = 'no pixel is seen by every channel; leave out a channel, widen its mask, or set coverage = "each"'


@stage("cut", "cut/nside{}", masks_of, when="is_cut")
def common_cut(context: Context) -> list[Product]:
    """seen (pixel), at the coarsest channel's nside.

    What follows goes by the cut's shape, so a new map with the old cut leaves other channels be.
    """
    masks, nside = masks_of(context, context.job.shared), context.job.input_nsides[0]
    return [context.product(nside, mask_recipe, masks, nside, _NO_SKY, by_content=True)]


@stage("cut", common_cut.makes, common_cut, when=lambda job: job.is_cut and len(job.input_nsides) > 1)
def finer_cuts(context: Context) -> list[Product]:
    """The same cut at the other channels' nsides."""
    coarsest, *finer = context.job.input_nsides
    source = common_cut(context, coarsest)["seen"].span, coarsest
    return [context.product(nside, mask_recipe, [source], nside, _NO_SKY) for nside in finer]


@view(common_cut, finer_cuts)
def shared_footprint(context: Context, nside: int = 0) -> Footprint:
    """On the grid of any channel; by default, of the coarsest."""
    nside = nside or context.job.input_nsides[0]
    if not context.has(common_cut):
        return Footprint(nside, 1.0)
    cut = common_cut(context, nside)
    return CutSky(nside, cut.summary["sky_fraction"], cut["seen"])


@view(shared_footprint, covered_sky)
def footprint(context: Context, nside: int = 0) -> Footprint:
    """The sky that is separated. It is on the grid of that `nside`, or else of the finest channel."""
    if not context.has(covered_sky):
        return shared_footprint(context, nside)
    sky = covered_sky(context)
    return CutSky(context.job.input_nsides[-1], sky.summary["sky_fraction"], sky["seen"])


@view(shared_footprint, own_footprint)
def channel_footprint(context: Context, channel: int) -> Footprint:
    """Where that channel is used, on its own grid."""
    if context.has(own_footprint):
        return own_footprint(context, channel)
    return shared_footprint(context, context.job.channels[channel].nside)


@stage("cut", "cut/alm", shared_footprint, when="is_cut")
def cut_alm(context: Context) -> list[Product]:
    """T (mode) of the shared mask, from which it is smoothed."""
    sky = shared_footprint(context, context.job.input_nsides[-1])
    return [context.product("", alm_recipe, sky.seen, sky.nside, context.job.lmax)]


@stage("cut", "coverage/sky_alm", footprint, when=covered_sky.when)
def _covered_alm(context: Context) -> list[Product]:
    sky = footprint(context)
    return [context.product("", alm_recipe, sky.seen, sky.nside, context.job.lmax, True)]


@view(cut_alm, _covered_alm, when="is_cut")
def footprint_alm(context: Context) -> StoredArray:
    """(mode), of the mask of the sky that is separated."""
    return (_covered_alm if context.has(_covered_alm) else cut_alm)(context)["T"]
