"""What a stage is built from.

A stage is a function from the context to products. It picks each product's inputs out of the job and of
what earlier stages made. Only those reach the recipe, and all of them are in its key.
"""

from dataclasses import dataclass, field

import numpy as np

from daskmem.engine.products import Sealed
from daskmem.io.store import group
from daskmem.stages.job import Job


@dataclass
class Context:
    """Index it by path for a product that this run has finished or found."""

    job: Job
    sealed: dict[str, Sealed] = field(default_factory=dict)

    def __getitem__(self, path: str) -> Sealed:
        return self.sealed[path]

    def get(self, path: str) -> Sealed | None:
        return self.sealed.get(path)

    @property
    def mixing(self) -> np.ndarray:
        """(channel, field), with the gains if they have been fitted."""
        gains = self.get("gains")
        return self.job.mixing * np.array(gains.summary["value"])[:, None] if gains else self.job.mixing

    @property
    def response(self) -> np.ndarray:
        """R (l, channel, field)."""
        return self.job.windows[:, :, None] * self.mixing

    def by_channel(self, parent: str) -> list[Sealed]:
        return [self[group(parent, channel.name)] for channel in self.job.channels]
