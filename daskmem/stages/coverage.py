"""Which channels see the same sky, in a run where each has a footprint of its own."""

from dataclasses import dataclass
from typing import Any

Channels = tuple[int, ...]  # by their numbers in the job
MOST_REGIONS = 16  # smaller ones are served by the nearest of these


@dataclass(frozen=True)
class Survey:
    """Channels with nearly one footprint. Beyond its edge they are predicted from the `guides`, if any."""

    channels: Channels
    guides: Channels = ()


@dataclass(frozen=True)
class Coverage:
    """With no `groups`, all channels are cut to the sky that they share."""

    groups: tuple[Channels, ...] = ()  # the channels in each have exactly one footprint
    surveys: tuple[Survey, ...] = ()  # the widest first
    shared: Channels = ()  # cross-spectra are measured between these, on the sky that they all see
    cmb_channels: Channels = ()  # a pixel is used if two channels see it, and one of them is among these

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Coverage":
        """From its fields as JSON holds them."""
        surveys = (Survey(tuple(own["channels"]), tuple(own["guides"])) for own in record["surveys"])
        groups = tuple(map(tuple, record["groups"]))
        return cls(groups, tuple(surveys), tuple(record["shared"]), tuple(record["cmb_channels"]))

    @property
    def guided(self) -> dict[int, Survey]:
        """The surveys that have a guide, by their numbers."""
        return {number: survey for number, survey in enumerate(self.surveys) if survey.guides}

    @property
    def further(self) -> list[Survey]:
        """The surveys that have channels beyond the `shared` ones."""
        return [survey for survey in self.surveys if not {*survey.channels} <= {*self.shared}]

    @property
    def most_regions(self) -> int:
        return min(2 ** len(self.groups) - 1, MOST_REGIONS)

    def is_guided(self, channel: int) -> bool:
        return any(channel in survey.channels for survey in self.guided.values())

    def group_of(self, channel: int) -> int:
        return next(number for number, group in enumerate(self.groups) if channel in group)

    def groups_of(self, channels: Channels) -> list[int]:
        return sorted(set(map(self.group_of, channels)))
