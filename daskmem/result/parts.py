"""One part of a finished run (T, E or B), and where in the store its products are."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.system import CPU_COUNT

from daskmem.base.errors import InputError
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.reading import Store, group, prefix_of
from daskmem.kernels.sphere.modes import Span, multipoles
from daskmem.kernels.sphere.spin import PARTS, STOKES
from daskmem.kernels.sphere.transforms import synthesise
from daskmem.sky.beams import map_window

if TYPE_CHECKING:
    from daskmem.stages.per_mode.weights import StoredWeights


@dataclass(frozen=True)
class Part:
    """`described` is what the run's description says of intensity, or of polarisation."""

    store: Store
    run: dict[str, Any]
    described: dict[str, Any]
    spin: int
    letter: str

    @classmethod
    def all_of(cls, store: Store, run: dict[str, Any]) -> list["Part"]:
        by_spin = {0: run if "I" in run.get("stokes", "I") else None, 2: run.get("polarisation")}
        return [
            cls(store, run, own, spin, part) for spin, own in by_spin.items() if own for part in PARTS[spin]
        ]

    @property
    def stokes(self) -> str:
        return STOKES[self.spin]

    @property
    def index(self) -> tuple[int, ...]:
        """Into an array that holds all of its spin's parts."""
        return (PARTS[self.spin].index(self.letter),) if self.spin else ()

    def names(self, listing: str) -> tuple[str, ...]:
        """Of its channels, fields, parameters or `sums`.

        Or of some fields: the `local` ones, those `under_priors`, or those that were `mapped`.
        """
        if listing == "under_priors":
            others = (name for name in self.names("fields") if name not in self.names("local"))
            return tuple(others) if self.described.get("local_priors") else ()
        if listing == "sums":
            return tuple((self.described.get("local_priors") or {}).get("sums", ()))
        if listing == "mapped":
            return tuple(entry["name"] for entry in self.described["fields"] if entry.get("mapped", True))
        if listing == "local":
            return tuple((self.described.get("local") or {}).get("fields", ()))
        return tuple(entry["name"] for entry in self.described[listing])

    @property
    def has_model(self) -> bool:
        return self.names("local") != self.names("fields") and not self.names("under_priors")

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

    def solution(self, row: int) -> np.ndarray:
        """A field's alm (mode)."""
        if self.described["coupled"] or self.has("coupled"):
            return self.read("coupled", "T", (*self.index, row))
        return self.read("solution", "T", row)

    def solution_reader(self, row: int) -> Callable[[Span], np.ndarray]:
        """The same, for tasks that read a span of modes."""
        if self.described["coupled"] or self.has("coupled"):
            return replace(self.array("coupled"), fixed=(*self.index, row)).span
        return self.array("solution").at(row).span

    def field_map(self, name: str, of_splits: bool = False) -> np.ndarray:
        """Its spin's map of a field, or of its half-difference; made now if the run did not."""
        if name in self.names("mapped"):
            return self.read(group("half_differences" if of_splits else "fields", name))
        row, lmax = self.names("fields").index(name), self.run["lmax"]
        parts = (replace(self, letter=letter) for letter in PARTS[self.spin])
        alm = np.array([p.read("half_difference", "T", row) if of_splits else p.solution(row) for p in parts])
        alm *= self.output_window()[multipoles(lmax, (0, alm.shape[1]))]
        pixels = synthesise(alm if self.spin else alm[0], self.run["nside"], lmax, CPU_COUNT)
        return pixels.astype(self.described["dtype"], copy=False)

    def error_map(self, name: str, array: str) -> np.ndarray:
        """Its spin's `total` or `noise` error of a map under local priors."""
        self.require("prior_errors")
        if not self.has(group("error_maps", name)):
            raise InputError(
                f"[output] fields left {name!r} out, so it has no error map; add it, and run again"
            )
        return self.read(group("error_maps", name), array)

    def output_window(self) -> np.ndarray:
        """(l)."""
        nside = self.run["nside"] if self.run["settings"]["pixel_window"] else None
        return map_window(self.run["fwhm_arcmin"], nside, self.run["lmax"], self.spin)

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
