"""A finished run, read from its store."""

import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from daskmem.errors import InputError
from daskmem.io.failures import explained_failures
from daskmem.io.folder import Folder
from daskmem.io.healpix_reader import UNSEEN
from daskmem.io.store import Store, group
from daskmem.kernels.modes import mode_count, multipoles
from daskmem.run.schema import suggestion

if TYPE_CHECKING:
    from daskmem.stages.per_mode.weights import StoredWeights


class Result:
    """What `separate` left in a folder. `Result(folder)` opens it again; arrays are read when asked for.

    Maps are (pixel) in RING order, with the output beam. alm are (mode) in healpy's order, and spectra
    (l) from l = 0; neither has a beam.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        with explained_failures(Folder.at(folder)):
            self._store = Store.find(folder)
        if (description := self._store.description()) is None:
            raise InputError(
                f"the run in {self._store.out.address} is not finished; run the separation again to resume it"
            )
        self._run: dict[str, Any] = description
        self.folder: str = self._store.out.address
        self.lmax: int = description["lmax"]
        self.nside: int = description["nside"]
        self.fwhm_arcmin: float = description["fwhm_arcmin"]
        self.channels, self.fields, self.parameters = (
            tuple(entry["name"] for entry in description[key]) for key in ("channels", "fields", "parameters")
        )
        self.local: tuple[str, ...] = tuple((description.get("local") or {}).get("fields", ()))
        self.fitted: dict[str, dict[str, Any]] = description.get("fitted", {})
        self.alpha, self.chi2_per_mode = (
            math.nan if description[key] is None else float(description[key])
            for key in ("alpha", "chi2_per_mode")
        )
        self.unconverged: int = description["unconverged"]
        self.notices: tuple[str, ...] = tuple(description["notices"])
        self.seconds: dict[str, float] = description["seconds"]

    def __repr__(self) -> str:
        return f"<Result {self.folder!r}: {', '.join(self.fields)} at nside {self.nside}, lmax {self.lmax}>"

    def map(self, name: str) -> np.ndarray:
        """A field, or a parameter with UNSEEN where it is not detected."""
        _index(name, self.fields + self.parameters)
        values = self._read(group("fields" if name in self.fields else "parameters", name))
        values[np.isnan(values)] = UNSEEN
        return values

    def unit(self, name: str) -> str:
        """Of a field or a parameter."""
        entries = self._run["fields"] + self._run["parameters"]
        return str(entries[_index(name, self.fields + self.parameters)]["unit"])

    def alm(self, field: str) -> np.ndarray:
        return self._read("coupled" if self._run["coupled"] else "solution", "T", _index(field, self.fields))

    def spectrum(self, field: str) -> tuple[np.ndarray, np.ndarray]:
        """The unbiased C_l and its 1-sigma error. Errors at different l are independent."""
        column = np.s_[:, _index(field, self.fields)]
        return self._read("spectra", "TT", column), self._read("spectra", "sigma", column)

    def response(self, field: str) -> np.ndarray:
        """By l, the expected cross-spectrum of the field's map with the truth, over the truth's spectrum."""
        if (record := self._store.record("errors")) and "response" not in record.arrays:
            raise InputError(f"the run in {self.folder} is from before responses were stored; run it again")
        return self._read("errors", "response", np.s_[:, _index(field, self.fields)])

    def half_difference(self, field: str) -> np.ndarray:
        """Half the difference of the field's maps from the two splits: a realisation of its noise."""
        _index(field, self.fields)
        if not self._run.get("splits"):
            raise InputError("this result has no half-differences: none of its channels has splits")
        return self._read(group("half_differences", field))

    def error_spectrum(self, field: str) -> np.ndarray:
        """The expected C_l of (per-mode or local solution - truth), away from any cut."""
        return self._read("errors", "TT", np.s_[:, _index(field, self.fields)])

    def map_error(self, field: str) -> float:
        """The same error as an rms in the field's map."""
        self._require("errors")
        return float(self._run["fields"][_index(field, self.fields)]["error"])

    def error_map(self, field: str, noise_only: bool = False) -> np.ndarray:
        """The rms error in each pixel of a local field's map; UNSEEN in the cut."""
        values = self._read(self._confidence(field), "noise" if noise_only else "total")
        values[np.isnan(values)] = UNSEEN
        return values

    def confidence_mask(self, field: str) -> np.ndarray:
        """True where a local field's map is trusted, and its spectrum was measured."""
        return self._read(self._confidence(field), "trusted")

    def prior(self) -> np.ndarray:
        """The covariance (l, field, field) that was used, given or fitted."""
        self._require_model("prior")
        return self._read("model", "prior")

    def residual(self, channel: str) -> np.ndarray:
        """The map of data minus all the fields, in the channel's unit."""
        _index(channel, self.channels)
        return self._read(group("residuals", channel))

    def chi2(self) -> tuple[np.ndarray, np.ndarray]:
        """chi^2 a mode by l, summed over channels, and what a right model would give."""
        self._require_model("chi^2")
        return self._read("errors", "chi2"), self._read("errors", "chi2_expected")

    def weights(self, channel: str) -> np.ndarray:
        """w_lm (mode), in the channel's unit to the power -2."""
        index = _index(channel, self.channels)
        self._require_model("w_lm")
        weights, modes = self._weights(), (0, mode_count(self.lmax))
        white = weights.scale[index] * weights.pattern_span(weights.pattern[index], modes)
        transfer = self._read("model", "noise_transfer", np.s_[:, index])
        return white / transfer[multipoles(self.lmax, modes)]

    @property
    def _has_model(self) -> bool:
        return self.local != self.fields

    def _require_model(self, what: str) -> None:
        if not self._has_model:
            raise InputError(
                f"this result has no {what}: all its fields are local, so there was no per-mode solve"
            )

    def _confidence(self, field: str) -> str:
        _index(field, self.fields)
        if field not in self.local:
            raise InputError(
                f"{field!r} is not local, so its error is one number for the whole sky: map_error"
            )
        return group("confidence", field)

    def _require(self, product: str) -> None:
        if (applied := self._run.get("applied")) and product not in self._run["products"]:
            raise InputError(f"a result of `apply` has only maps and alm; all else is in {applied['to']}")

    def _weights(self) -> "StoredWeights":
        from daskmem.stages.per_mode.weights import StoredWeights

        self._require("weights")
        if (record := self._store.record("weights")) is None:
            raise InputError(f"the weights in {self.folder} are missing or damaged; run the separation again")
        weights = StoredWeights(None, **record.summary)
        return replace(weights, patterns=self._store.array("weights")) if weights.sharing() else weights

    def _read(self, product: str, name: str = "T", selection: Any = ...) -> np.ndarray:
        self._require(product)
        try:
            return self._store.read(product, name, selection)
        finally:  # afterwards, because another run may begin at any time
            self._require_unchanged(product)

    def _require_unchanged(self, product: str = "") -> None:
        record, key = self._store.record(product), self._run.get("products", {}).get(product)
        if (self._store.description() or {}).get("key") != self._run["key"] or (
            key and record and record.key != key
        ):
            raise InputError(
                f"another run has written to {self.folder} since this result was opened; open it again"
            )


def _index(name: str, names: tuple[str, ...]) -> int:
    if name not in names:
        raise InputError(f"this result has no {name!r}; {suggestion(name, list(names))}")
    return names.index(name)


def fitted_text(entry: dict[str, Any]) -> str:
    """One entry of `Result.fitted`, for people."""
    if not entry["measured"]:
        return f"{entry['value']:g}, not measured"
    digits = min(max(1 - math.floor(math.log10(entry["sigma"] or 1)), 2), 8)
    return f"{entry['value']:.{digits}f} +- {entry['sigma']:.{digits}f}"
