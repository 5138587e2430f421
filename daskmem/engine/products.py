"""Products, the groups of the store, and the recipes that fill them.

A recipe is a module's function `recipe(draft, *inputs)`. It asks the draft for the arrays that
it will write, and returns the task that writes last, whose result is the product's summary.
recipes.py has the common ones.

The product's key is a digest of that function and of those inputs, and the recipe is given nothing else:
no run, no store. Earlier products reach it as `Sealed` objects or their arrays, which carry their own
keys. So it cannot read anything that its key leaves out.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from dask.delayed import Delayed

from daskmem.engine.keys import key_of
from daskmem.engine.plan import Plan
from daskmem.engine.tasks import extended
from daskmem.io.store.arrays import DamagedStore, StoredArray
from daskmem.io.store.folder import Folder
from daskmem.io.store.layout import Layout
from daskmem.io.store.reading import Record, Written
from daskmem.io.store.writing import staged_name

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

    def fingerprint(self) -> Any:
        return self.key, [array.fixed for array in self.arrays.values()]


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

    def file(self, name: str) -> tuple[Folder, str]:
        """Where a task writes a file that will stand beside the store."""
        self.files.append(name)
        return self._folder, staged_name(name)

    def compute(self, last: Delayed) -> Any:
        return self.steps.compute(last, self)

    def create_folders(self) -> None:
        while self._not_created:
            self._not_created.pop().create()

    def record(self, key: str, summary: Delayed) -> Delayed:
        """The recipe's last task, which then checks that all is written."""
        arrays = {
            name: StoredArray(self._folder / name, layout.grid) for name, layout in self.layouts.items()
        }
        return extended(summary, _record, key, arrays, self._folder, self.files)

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
