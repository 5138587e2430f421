"""Stages and views, which declare what they need, and the context through which they read it.

A stage is a function from a context to products. It picks each product's inputs out of the job and out of
its needs. Only those inputs reach the recipe, and all of them are in its key. A view makes nothing: it turns
its needs into one value, such as the footprint or the noise. Call either with a context to read it.

Polarisation takes the same stages as intensity, with a job of its own. Stages that work on pixels run once
for each spin, and see Q and U together. Those that work on alm run once for each part: T, E and B.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Generic, Literal, Self, TypeVar
from urllib.parse import quote

from daskmem.engine import Product, Reader, Sealed
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.reading import prefix_of
from daskmem.kernels.sphere.spin import PARTS
from daskmem.stages.job import Job, Setup

Value = TypeVar("Value")
Condition = str | Callable[[Any], object]  # an attribute of a job, or a function of one
Build = Callable[[Any], list[Product]]  # of a context
Scope = Literal["run", "spin", "part"]


class MissingInput(LookupError):
    """A fault in daskmem: a stage read something that it did not declare, or that the run has not made."""


def holds(condition: Condition, job: Setup) -> bool:
    return not condition or bool(getattr(job, condition) if isinstance(condition, str) else condition(job))


@dataclass(frozen=True, eq=False)
class Need:
    """A stage or a view. A job that fails the condition `when` has no use for it, or for its `needs`."""

    function: Callable[..., Any]
    needs: Sequence["Need"]
    when: Condition

    def applies(self, job: Setup) -> bool:
        return holds(self.when, job)


@dataclass(frozen=True, eq=False)
class View(Need, Generic[Value]):
    def __call__(self, context: "Context", *arguments: Any) -> Value:
        context.require_declared(self)
        return self.function(replace(context, reader=self), *arguments)


@dataclass(frozen=True, eq=False)
class Stage(Need):
    """`label` names it in progress and timings. `makes` is its products' path, with {} for each one's name.

    A filler is light work. It waits for the last graph before it is needed, and fills the idle cores there.
    """

    label: str
    makes: str
    per: Scope
    is_filler: bool

    def __call__(self, context: "Context", name: object = "") -> Sealed:
        context.require_declared(self)
        try:
            return context.sealed[self.path(context, name)]
        except KeyError as path:
            raise MissingInput(f"this run has not made {path}") from None

    def path(self, context: "Context", name: object = "") -> str:
        prefix = prefix_of(context.job.spin * (self.per != "run"), context.part * (self.per == "part"))
        return prefix + self.makes.format(quote(str(name), safe=""))

    def products(self, run: "Context") -> list[Product]:
        """For every spin or part that has this stage."""
        spins = [spin for spin in replace(run, reader=self).spins if self.applies(spin.job)]
        contexts = {"run": spins[:1], "spin": spins, "part": [part for spin in spins for part in spin.parts]}
        return [product for context in contexts[self.per] for product in self.function(context)]

    def alm(self, context: "Context", names: Sequence[str]) -> list[Reader]:
        """This part's alm of these channels or fields, which have a product each or are the rows of one."""

        def array(name: str = "") -> StoredArray:
            return self(context, name)["T"] if self.per == "part" else context.own(self(context, name)["T"])

        return [array(name).span for name in names] if "{}" in self.makes else array().rows()


def stage(
    label: str, makes: str, *needs: Need, when: Condition = "", per: Scope = "spin", filler: bool = False
) -> Callable[[Build], Stage]:
    """Declare the function below as a `Stage`."""
    return lambda function: Stage(function, needs, when, label, makes, per, filler)


def local_stage(
    label: str, makes: str, *needs: Need, per: Scope = "part", filler: bool = False
) -> Callable[[Callable[["Fitting", str], Product]], Stage]:
    """Declare a stage with a product for each local field, which its function makes for the field's name."""

    def declare(function: Callable[["Fitting", str], Product]) -> Stage:
        each = wraps(function)(lambda context: [function(context, name) for name in context.job.local_names])
        return stage(label, makes, *needs, when="local", per=per, filler=filler)(each)

    return declare


def view(*needs: Need, when: Condition = "") -> Callable[[Callable[..., Value]], View[Value]]:
    """Declare the function below as a `View`."""
    return lambda function: View(function, needs, when)


@dataclass(frozen=True)
class Context:
    """A run as a stage or a view sees it: one of its `jobs`, and the products that are `sealed` so far."""

    job: Setup
    jobs: Sequence[Setup]
    sealed: dict[str, Sealed]
    part: str = ""  # T, E or B, if it is about one alone
    reader: Need | None = None  # may read only its needs. Once the run is finished, anything may be read

    @property
    def spins(self) -> list[Self]:
        return [replace(self, job=job) for job in self.jobs]

    @property
    def parts(self) -> list[Self]:
        return [replace(self, part=part) for part in PARTS[self.job.spin]]

    @property
    def part_index(self) -> int:
        return PARTS[self.job.spin].index(self.part)

    def has(self, need: Need) -> bool:
        """Whether this job has it. The answer never depends on how far the run has got."""
        self.require_declared(need)
        return need.applies(self.job)

    def require_declared(self, need: Need) -> None:
        if self.reader and need not in self.reader.needs:
            names = (own.function.__qualname__ for own in (self.reader, need))
            raise MissingInput("{} reads {}, which is not among its needs".format(*names))

    def product(self, name: object, recipe: Callable[..., Any], *inputs: Any, **options: Any) -> Product:
        """One of those that the stage makes. `name` is empty if it makes only one."""
        assert isinstance(self.reader, Stage)
        return Product(self.reader.path(self, name), recipe, *inputs, **options)

    def own(self, array: StoredArray) -> StoredArray:
        """This part's share of an array that has all parts."""
        return by_part(array, self.job.spin)[self.part_index]


@dataclass(frozen=True)
class Fitting(Context):
    """That of `separate`, whose jobs also have what is needed to fit."""

    job: Job
    jobs: Sequence[Job]


def by_part(array: StoredArray, spin: int) -> list[StoredArray]:
    return [array.at(0), array.at(1)] if spin else [array]
