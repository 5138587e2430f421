"""Bringing products up to date: reusing what the store holds, and making the rest."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from dask.delayed import Delayed

from daskmem.engine.keys import key_of
from daskmem.engine.plan import Plan
from daskmem.engine.products import Draft, Product, Recipe, Sealed, Summary
from daskmem.engine.runner import Runner
from daskmem.engine.tasks import task
from daskmem.io.store.arrays import DamagedStore, StoredArray
from daskmem.io.store.reading import Record
from daskmem.io.store.writing import StoreWriter


@dataclass(frozen=True)
class Maker:
    writer: StoreWriter
    runner: Runner
    plan: Plan
    keys: dict[str, str] = field(default_factory=dict)  # of what it has been asked for, by path

    def begin(self, stage: str, products: Sequence[Product], sealed: dict[str, Sealed]) -> list["_Begun"]:
        """Put into `sealed` those that are found, and each of the others once it is published."""
        sealed |= {product.path: found for product in products if (found := self.find(product))}
        self.keys.update({product.path: product.key for product in products})
        missing = [product for product in products if product.path not in sealed]
        if products:
            self.runner.seconds.setdefault(stage, 0.0)
        for product in missing:
            self.writer.vacate(product.path)
        folders = [self.writer.new_draft() for _ in missing]
        drafts = [Draft(folder, self.plan, _Steps(self, stage)) for folder in folders]
        lasts = [d.record(p.key, p.recipe(d, *p.inputs)) for p, d in zip(missing, drafts, strict=True)]
        self.writer.reserve({p.path: (d.layouts, d.files) for p, d in zip(missing, drafts, strict=True)})
        for draft in drafts:
            draft.create_folders()

        def publish(index: int, record: Record) -> None:
            product, root = missing[index], self.writer.store.root
            self.writer.publish(product.path, folders[index], drafts[index].layouts, record)
            arrays = {
                name: StoredArray(root / product.path / name, written.grid, product.path)
                for name, written in record.arrays.items()
            }
            sealed[product.path] = _sealed(product, record, arrays)

        return [
            _Begun(stage, last, partial(publish, i), drafts[i].steps.shown) for i, last in enumerate(lasts)
        ]

    def find(self, product: Product) -> Sealed | None:
        """As an earlier run left it, if it is the same and whole."""
        store = self.writer.store
        record = store.record(product.path)
        if record is None or record.key != product.key:
            return None
        if not all(store.has_file(record, name) for name in record.files):
            return None
        try:
            arrays = {name: store.verified(product.path, name, w) for name, w in record.arrays.items()}
        except DamagedStore:
            return None
        return _sealed(product, record, arrays)


class _Begun(NamedTuple):
    stage: str
    last: Delayed
    publish: Callable[[Record], None]
    shown: bool


def make_together(
    work: Sequence[tuple[Maker, str, Sequence[Product], dict[str, Sealed]]], quiet: bool = False
) -> None:
    """The products of several stages, or of several stores whose makers share a runner, as one graph.

    Each is sealed as soon as it is whole, and put into its dictionary by path.
    """
    begun = [each for maker, stage, products, sealed in work for each in maker.begin(stage, products, sealed)]
    work[0][0].runner.compute(
        [each.stage for each in begun],
        [each.last for each in begun],
        {each.stage for each in begun if quiet or each.shown},
        lambda i, record: begun[i].publish(record),
    )


def _sealed(product: Product, record: Record, arrays: dict[str, StoredArray]) -> Sealed:
    key = key_of(record.arrays, record.summary) if product.by_content else record.key
    return Sealed(key, record.summary, {name: replace(array, key=key) for name, array in arrays.items()})


@dataclass
class _Steps:
    maker: Maker
    stage: str
    shown: bool = False  # the recipe shows its own progress

    def compute(self, last: Delayed, draft: Draft) -> Any:
        draft.create_folders()
        return self.maker.runner.compute(self.stage, [last], [self.stage])[0]

    def make(self, product: Product) -> Sealed:
        sealed: dict[str, Sealed] = {}
        make_together([(self.maker, self.stage, [product], sealed)], quiet=True)
        return sealed[product.path]

    def iterate(self, slots: Sequence[str], last: int, recipe: Recipe, *inputs: Any) -> Iterator[Sealed]:
        """Steps take turns in the slots, so there is always a sealed one to resume from."""

        def step(number: int, previous: Sealed | None) -> Product:
            return Product(slots[number % len(slots)], _step, number, _Previous(previous), recipe, inputs)

        records = [self.maker.writer.store.record(slot) for slot in slots]
        numbers = sorted((r.summary.get("step", 0) for r in records if r), reverse=True)
        found = ((number, self.maker.find(step(number, None))) for number in numbers if number <= last)
        number, state = next((pair for pair in found if pair[1]), (0, None))
        yield (state := state or self.make(step(0, None)))
        for following in range(number + 1, last + 1):
            yield (state := self.make(step(following, state)))

    def progress(self, done: int, count: int, remark: str) -> None:
        self.shown = True
        self.maker.runner.progress(self.stage, done, count, remark)


@dataclass(frozen=True)
class _Previous:
    """The step before follows from the recipe, its inputs and the number, so it adds nothing to a key."""

    state: Sealed | None

    def fingerprint(self) -> None:
        return None


def _step(draft: Draft, number: int, previous: _Previous, recipe: Recipe, inputs: tuple[Any, ...]) -> Delayed:
    return task(_numbered, number, summary=recipe(draft, previous.state, *inputs))


def _numbered(number: int, summary: Summary | None) -> Summary:
    return {**(summary or {}), "step": number}
