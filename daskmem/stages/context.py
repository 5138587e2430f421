"""What a stage is built from.

A stage is a function from the context to products. It picks each product's inputs out of the job and of
what earlier stages made. Only those reach the recipe, and all of them are in its key.

Polarisation takes the same stages as intensity, in a context of its own. Those that work on pixels see Q
and U together. Those that work on alm run once for each of its `parts`, E and B.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from daskmem.engine.products import Product, Sealed
from daskmem.engine.streaming import Reader
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.reading import group, prefix_of
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.per_mode.prior_fit import Block
from daskmem.kernels.sphere.spin import PARTS
from daskmem.sky.fields import Field, with_parameters
from daskmem.stages.job import Job


def by_part(array: StoredArray, spin: int) -> list[StoredArray]:
    return [array.at(0), array.at(1)] if spin else [array]


def rows_of(array: StoredArray) -> list[Reader]:
    return [partial(array.span, row=row) for row in range(array.shape[0])]


@dataclass
class Context:
    """Index it by path for a product that this run has finished or found."""

    job: Job
    sealed: dict[str, Sealed] = field(default_factory=dict)
    part: str = ""  # T, E or B, if it is about one alone

    def __getitem__(self, path: str) -> Sealed:
        if (found := self.get(path)) is None:
            raise KeyError(path)
        return found

    def get(self, path: str) -> Sealed | None:
        """A part's own product, or else the one that all parts share."""
        return self.sealed.get(self.prefix + path) or self.sealed.get(prefix_of(self.job.spin) + path)

    @property
    def prefix(self) -> str:
        return prefix_of(self.job.spin, self.part)

    @property
    def parts(self) -> list["Context"]:
        return [replace(self, part=part) for part in PARTS[self.job.spin]]

    def own(self, array: StoredArray) -> StoredArray:
        """This part's share of an array that has all parts."""
        return by_part(array, self.job.spin)[PARTS[self.job.spin].index(self.part)]

    def own_rows(self, path: str) -> list[Reader]:
        """Of such an array of alm."""
        return rows_of(self.own(self[path]["T"]))

    def shaped(self, blocks: tuple[Block, ...]) -> tuple[Block, ...]:
        """For this part. The CMB's EE is nothing like a power law at low l, so theory lends it a shape."""
        if not self.job.spin:
            return blocks
        template = cmb_spectrum(self.job.lmax, 2 * self.part)
        return tuple(
            replace(block, template=template) if self.job.fields[block.fields[0]].kind == "cmb" else block
            for block in blocks
        )

    @property
    def given_prior(self) -> np.ndarray:
        return self.job.given_prior[PARTS[self.job.spin].index(self.part)]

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


Stage = Callable[[Context], list[Product]]
RunStage = Callable[[list[Context]], list[Product]]  # of a run's sides: intensity, polarisation, or both


def each_side(stage: Stage) -> RunStage:
    return lambda sides: [product.under(side.prefix) for side in sides for product in stage(side)]


def each_part(stage: Stage) -> RunStage:
    return lambda sides: each_side(stage)([part for side in sides for part in side.parts])


def from_first_part(stage: Stage) -> RunStage:
    """For what is measured on E, and serves B too."""
    return each_side(lambda side: stage(side.parts[0]))
