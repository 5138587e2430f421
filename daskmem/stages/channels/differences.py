"""The half-differences of the channels' splits. Each is a realisation of the noise in their mean."""

from collections.abc import Sequence
from itertools import zip_longest

from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Summary, task
from daskmem.stages.channels.levels import OFFSET_TERMS, levels
from daskmem.stages.channels.map_set import MapSet
from daskmem.stages.channels.stored import StoredChannel, stored_channels
from daskmem.stages.ingest.maps import stored_maps
from daskmem.stages.stage import Context, Fitting, View, stage, view


@view(stored_maps, stored_channels)
def _differences(context: Context, found: Sequence[Summary] = ()) -> list[StoredChannel]:
    """With any levels that were `found`. A channel with no splits has zeros."""
    return [
        own.with_sky(stored_maps(context, name).arrays.get("half_difference"), its)
        for name, own, its in zip_longest(context.job.channel_names, stored_channels(context), found)
    ]


@stage("splits", "difference_levels", _differences, when="has_splits")
def _difference_levels(context: Fitting) -> list[Product]:
    """No arrays. The summary has the run's kind of `levels`, and any that are for `under_taper`.

    Splits may differ in zero level and dipole. That is no noise, and a taper would spread it to other l.
    """
    job = context.job
    terms = {"levels": OFFSET_TERMS[job.subtract]}
    if job.is_cut or job.spectra or job.has_regions:
        terms["under_taper"] = OFFSET_TERMS["none" if job.spin else "dipole"]
    return [context.product("", _levels, _differences(context), terms, job.has_means)]


def _levels(draft: Draft, channels: list[StoredChannel], terms: dict[str, int], with_mean: bool) -> Delayed:
    found = {
        kind: [levels(draft.plan, c, count, with_mean) for c in channels] for kind, count in terms.items()
    }
    return task(dict, **found)


def _with_levels(kind: str) -> View[list[StoredChannel]]:
    return view(_differences, _difference_levels)(
        lambda context: _differences(context, _difference_levels(context).summary[kind])
    )


HALF_DIFFERENCES = MapSet(
    "differences", _with_levels("levels"), _with_levels("under_taper"), _difference_levels.when, "splits"
)
