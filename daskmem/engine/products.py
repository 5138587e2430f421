"""Products, the groups of the store, and the recipes that fill them.

A recipe is a module's function `recipe(draft, *inputs)`. It asks the draft for the arrays and files that
it will write, and returns the task that writes last, whose result is the product's summary.

The product's key is a digest of that function and of those inputs, and the recipe is given nothing else:
no run, no store. Earlier products reach it as `Sealed` objects or their arrays, which carry their own
keys. So it cannot read anything that its key leaves out.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any, Protocol

from dask.delayed import Delayed

from daskmem.engine.keys import key_of
from daskmem.engine.plan import Plan
from daskmem.engine.tasks import barrier, task
from daskmem.io.arrays import DamagedStore, StoredArray
from daskmem.io.folder import Folder
from daskmem.io.layout import Layout
from daskmem.io.store import Record, Written
from daskmem.io.store_writer import staged_name
from daskmem.kernels.modes import Span

Summary = dict[str, Any]  # a few JSON values that a product hands on to later stages
Recipe = Callable[..., Delayed]


class Product:
    """With `by_content`, later products follow what this one holds and not what it was made from."""

    def __init__(self, path: str, recipe: Recipe, *inputs: Any, by_content: bool = False) -> None:
        self.path, self.recipe, self.inputs, self.by_content = path, recipe, inputs, by_content
        self.key = key_of(recipe, inputs)


@dataclass(frozen=True)
class Sealed:
    """A finished product. Index it by name for its arrays."""

    key: str
    summary: Summary
    arrays: dict[str, StoredArray]

    def __getitem__(self, name: str) -> StoredArray:
        return self.arrays[name]

    def fingerprint(self) -> str:
        return self.key


@dataclass(frozen=True)
class DraftFile:
    """Where a task writes a file that will stand beside the store."""

    folder: Folder
    name: str

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        with self.folder.writing(self.name, create=False) as file:
            yield file


class Steps(Protocol):
    """For a recipe that must see one result before it can build the next graph."""

    shown: bool  # whether it has reported its own progress

    def compute(self, last: Delayed, draft: "Draft") -> Any:
        """Run a graph that may write to the draft."""

    def make(self, product: Product) -> Sealed:
        """A product that lasts only as long as the run is unfinished."""

    def iterate(self, slots: Sequence[str], last: int, recipe: Recipe, *inputs: Any) -> Iterator[Sealed]:
        """Steps 0 to `last` of `recipe(draft, previous, *inputs)`, from the latest that is already stored."""

    def progress(self, done: int, count: int, remark: str) -> None: ...


class Draft:
    """A product while it is being made, in a folder that nothing else reads."""

    def __init__(self, folder: Folder, plan: Plan, steps: Steps) -> None:
        self.plan, self.steps = plan, steps
        self.layouts: dict[str, Layout] = {}
        self.files: list[str] = []
        self._folder, self._scratch_count = folder, 0
        self._not_created = [folder]

    def array(self, name: str, layout: Layout) -> StoredArray:
        self.layouts[name] = layout
        return self._array(name, layout)

    def scratch(self, layout: Layout) -> StoredArray:
        """An array that does not become part of the product."""
        self._scratch_count += 1
        return self._array(f"scratch {self._scratch_count}", layout)

    def file(self, name: str) -> DraftFile:
        self.files.append(name)
        return DraftFile(self._folder, staged_name(name))

    def compute(self, last: Delayed) -> Any:
        return self.steps.compute(last, self)

    def create_folders(self) -> None:
        while self._not_created:
            self._not_created.pop().create()

    def record(self, key: str, summary: Delayed) -> Delayed:
        """The task that checks that all is written, after the recipe's last."""
        arrays = {
            name: StoredArray(self._folder / name, layout.grid) for name, layout in self.layouts.items()
        }
        return task(_record, key, arrays, self._folder, self.files, summary=summary)

    def _array(self, name: str, layout: Layout) -> StoredArray:
        self._not_created.append(self._folder / name)
        return StoredArray(self._folder / name, layout.grid)


def _record(
    key: str, arrays: dict[str, StoredArray], folder: Folder, files: list[str], summary: Summary | None
) -> Record:
    sizes = {}
    for name in files:
        if (size := folder.size(staged_name(name))) is None:
            raise DamagedStore.at(folder.path(staged_name(name)), None)
        sizes[name] = size
    return Record(
        key, summary or {}, {name: Written(a.grid, a.checksum()) for name, a in arrays.items()}, sizes
    )


def in_one_task(
    draft: Draft, layouts: dict[str, Layout], function: Callable[..., Any], *inputs: Any
) -> Delayed:
    """For small results: `function(*inputs)` returns the arrays by name, and the summary's entries."""
    targets = {name: draft.array(name, layout) for name, layout in layouts.items()}
    return task(_save, targets, values=task(function, *inputs))


def _save(targets: dict[str, StoredArray], values: dict[str, Any]) -> Summary:
    for name, target in targets.items():
        target[:] = values[name]
    return {name: value for name, value in values.items() if name not in targets}


def pixel_by_pixel(
    draft: Draft, nside: int, dtype: Any, function: Callable[..., Any], *inputs: Any
) -> Delayed:
    """For a map T (pixel) of which `function(*inputs, pixels)` gives any span."""
    target = draft.array("T", draft.plan.map_layout(nside, dtype))
    return barrier([task(_put, target, function, inputs, pixels) for pixels in draft.plan.pixel_spans(nside)])


def _put(target: StoredArray, function: Callable[..., Any], inputs: tuple[Any, ...], pixels: Span) -> None:
    target.put(pixels, function(*inputs, pixels))
