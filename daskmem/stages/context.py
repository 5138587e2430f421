"""What a stage is built from.

A stage is a function from the context to products. It picks each product's inputs out of the job and of
what earlier stages made. Only those reach the recipe, and all of them are in its key.
"""

from dataclasses import dataclass, field

import numpy as np

from daskmem.engine.products import Sealed
from daskmem.io.store import group
from daskmem.sky.fields import Field, with_parameters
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
    def gains(self) -> np.ndarray:
        """(channel); 1 until they have been fitted."""
        gains = self.get("gains")
        return np.array(gains.summary["value"]) if gains else np.ones(len(self.job.channels))

    @property
    def fields(self) -> list[Field]:
        """With their parameters as fitted, once they have been."""
        fitted = fit.summary["values"] if (fit := self.get("spectral_fit")) else {}
        return with_parameters(self.job.fields, {name: entry["value"] for name, entry in fitted.items()})

    @property
    def mixing(self) -> np.ndarray:
        """(channel, field), of those fields and with those gains."""
        fit = self.get("spectral_fit")
        return (fit["mixing"][:] if fit else self.job.mixing) * self.gains[:, None]

    @property
    def response(self) -> np.ndarray:
        """R (l, channel, field)."""
        return self.job.windows[:, :, None] * self.mixing

    def by_channel(self, parent: str) -> list[Sealed]:
        return [self[group(parent, channel.name)] for channel in self.job.channels]
