"""A set of maps, one for each channel, under the run's cut and noise weights. The data are one such set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from daskmem.engine import Summary
from daskmem.stages.channels.ring_sums import ring_sums
from daskmem.stages.channels.stored import StoredChannel, stored_channels
from daskmem.stages.job import Setup
from daskmem.stages.stage import Build, Condition, Context, Need, Scope, Stage, View, holds, stage, view

Kind = Literal["data", "differences", "given"]


@dataclass(frozen=True, eq=False)
class MapSet:
    """`under_taper` are the same `channels` with the levels that suit spectra. A job has the set `when`."""

    kind: Kind
    channels: View[list[StoredChannel]]
    under_taper: View[list[StoredChannel]]
    when: Condition = ""
    label: str = ""  # of all its stages, in place of their own

    def stage(
        self, label: str, makes: dict[str, str], *needs: Need, when: Condition = "", per: Scope = "spin"
    ) -> Callable[[Build], Stage]:
        """Declare a stage for these maps. It `makes` a path for each kind of set that it is used on."""

        def is_used(job: Setup) -> object:
            return self.kind in makes and holds(self.when, job) and holds(when, job)

        return stage(self.label or label, makes.get(self.kind, ""), *needs, when=is_used, per=per)


@view(ring_sums, when=lambda job: job.has_means or job.subtract != "none")
def _levels(context: Context) -> list[Summary]:
    """A job with none to fit need not wait for the ring sums before it transforms its maps."""
    return [ring_sums(context, name).summary for name in context.job.channel_names]


@view(stored_channels, _levels)
def _data(context: Context) -> list[StoredChannel]:
    channels = stored_channels(context)
    if not context.has(_levels):
        return channels
    return [own.with_sky(own.sky, found) for own, found in zip(channels, _levels(context), strict=True)]


DATA = MapSet("data", _data, _data)
