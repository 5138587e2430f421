"""One part of a finished run (T, E or B), and where in the store its products are."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from daskmem.errors import InputError
from daskmem.io.arrays import StoredArray
from daskmem.io.store import Store, prefix_of
from daskmem.kernels.spin import PARTS, STOKES

if TYPE_CHECKING:
    from daskmem.stages.per_mode.weights import StoredWeights


@dataclass(frozen=True)
class Part:
    """`side` is what the run's description says of intensity, or of polarisation."""

    store: Store
    run: dict[str, Any]
    side: dict[str, Any]
    spin: int
    letter: str

    @classmethod
    def all_of(cls, store: Store, run: dict[str, Any]) -> list["Part"]:
        sides = {0: run if "I" in run.get("stokes", "I") else None, 2: run.get("polarisation")}
        return [
            cls(store, run, side, spin, part) for spin, side in sides.items() if side for part in PARTS[spin]
        ]

    @property
    def stokes(self) -> str:
        return STOKES[self.spin]

    @property
    def index(self) -> tuple[int, ...]:
        """Into an array that holds all of the side's parts."""
        return (PARTS[self.spin].index(self.letter),) if self.spin else ()

    def names(self, listing: str) -> tuple[str, ...]:
        """Of its channels, fields or parameters; or of its `local` fields."""
        if listing == "local":
            return tuple((self.side.get("local") or {}).get("fields", ()))
        return tuple(entry["name"] for entry in self.side[listing])

    @property
    def has_model(self) -> bool:
        return self.names("local") != self.names("fields")

    def path(self, product: str) -> str:
        own = prefix_of(self.spin, self.letter) + product
        return own if own in self.run.get("products", ()) else prefix_of(self.spin) + product

    def has(self, product: str) -> bool:
        return self.path(product) in self.run.get("products", ())

    def array(self, product: str, name: str = "T") -> StoredArray:
        return self.store.array(self.path(product), name)

    def read(self, product: str, name: str = "T", selection: Any = ...) -> np.ndarray:
        self.require(product)
        try:
            return self.store.read(self.path(product), name, selection)
        finally:  # afterwards, because another run may begin at any time
            self.require_unchanged(self.path(product))

    def weights(self) -> "StoredWeights":
        from daskmem.stages.per_mode.weights import StoredWeights

        self.require("weights")
        if (record := self.store.record(self.path("weights"))) is None:
            raise InputError(
                f"the weights in {self.store.out.address} are missing or damaged; run the separation again"
            )
        weights = StoredWeights(None, **record.summary)
        return (
            replace(weights, patterns=replace(self.array("weights"), fixed=self.index))
            if weights.sharing()
            else weights
        )

    def require(self, product: str) -> None:
        if (applied := self.run.get("applied")) and not self.has(product):
            raise InputError(f"a result of `apply` has only maps and alm; all else is in {applied['to']}")

    def require_unchanged(self, path: str = "") -> None:
        record, key = self.store.record(path), self.run.get("products", {}).get(path)
        if (self.store.description() or {}).get("key") != self.run["key"] or (
            key and record and record.key != key
        ):
            raise InputError(
                f"another run has written to {self.store.out.address} since this result was opened; "
                "open it again"
            )
