"""The pictures and tables of intensity, or of polarisation."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from daskmem.io.store.reading import group
from daskmem.io.tables.spectrum_files import read_spectrum
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.local.pooling import mean_over_tints
from daskmem.report import figures, footprints, spectrum_figures
from daskmem.report.images import last_part, main_field, shown_bands, shown_residuals, truth_file
from daskmem.report.pictures import Picture, in_microkelvin, rms, skies
from daskmem.result.parts import Part
from daskmem.result.result import Result, fitted_text

_TENSOR_RATIOS = (0.01, 0.001)
_NULLS = "TB", "EB"
_MOST_REGIONS = 4  # whose weights are drawn


@dataclass(frozen=True)
class Chapter:
    result: Result
    first: Part  # T or E
    images: dict[tuple[str, Any], np.ndarray]

    def content(self) -> dict[str, Any]:
        """What the template shows."""
        run, fitted, gains = self.first.described, self._fitted(), self._fitted("gain.")
        galleries = {
            "footprints": footprints.drawings(self.first, self.images["groups", None])
            if run.get("coverage")
            else [],
            "maps": self._maps(),
            "comparisons": self._comparisons(),
            "spectra": self.spectra(leading=False),
            "differences": self._differences(),
            "confidence": self._confidence(),
            "local": self._local(),
            "errors": self._errors(),
            "gains": [Picture("Gains", "with 1\u03c3 errors", figures.gains(run["channels"], gains))]
            if gains
            else [],
            "weights": self._weights(),
            "residuals": self._residuals(),
            "convergence": [Picture("Coupled solve", "", figures.convergence(run["coupled"]["gradient"]))]
            if run["coupled"]
            else [],
        }
        return {
            # Older stores lack these first entries.
            "run": {
                "local_priors": None,
                "local": None,
                "filled": False,
                "parts": {"T": run},
                **self.result._run,
                **run,
            },
            "spin": self.first.spin,
            "title": "Polarisation" if self.first.spin else "Intensity",
            "agreement": run.get("agreement", []),
            "regions": footprints.region_rows(self.first) if run.get("coverage") else [],
            "has_model": self.first.has_model,
            "fitted_gains": {name: fitted_text(entry) for name, entry in gains.items()},
            "parameters": {name: fitted_text(entry) for name, entry in fitted.items() if name not in gains},
            **{key: list(pictures) for key, pictures in galleries.items()},
        }

    def true_errors(self) -> dict[str, float]:
        known = (name for name in self.first.names("fields") if ("truth", name) in self.images)
        return {name: rms(self._error(name)) for name in known}

    def style_of(self, field: dict[str, Any]) -> str:
        """That of its colour scale."""
        is_bright = field["reference_ghz"] and not field["order"] and not self.first.spin
        return "intensity" if is_bright else "signed"

    def _leads(self, name: str) -> bool:
        return bool((field := main_field(self.first)) and field["name"] == name)

    def _fitted(self, start: str = "") -> dict[str, dict[str, Any]]:
        """This chapter's values, without the suffix that sets them apart from intensity's."""
        found = {}
        for name, entry in self.result.fitted.items():
            is_gain = name.startswith(("gain.", "gain_p."))
            is_marked = name.startswith("gain_p.") if is_gain else name.endswith("_p")
            if (
                "." in name
                and not name.startswith("angle.")
                and is_marked == (self.first is not self.result._spins[0])
            ):
                found["gain." + name.partition(".")[2] if is_gain else name] = entry
        return {name: entry for name, entry in found.items() if name.startswith(start)}

    def seen(self, image: np.ndarray) -> np.ndarray:
        return (
            np.where(self.images["cut", None] > 0, image, np.nan) if ("cut", None) in self.images else image
        )

    def _error(self, name: str) -> np.ndarray:
        return self.seen(self.images["map", name] - self.images["truth", name])

    def _entries(self) -> Iterator[tuple[str, str, str, str]]:
        """Each map's name, unit, style of colour scale, and caption."""
        for field in (
            field for field in self.first.described["fields"] if ("map", field["name"]) in self.images
        ):
            caption = f"at {field['reference_ghz']:g} GHz" if field["reference_ghz"] else ""
            yield field["name"], field["unit"], self.style_of(field), caption
        for name in (name for name in self.first.names("sums") if ("map", name) in self.images):
            yield name, self.result.unit(name), "signed" if self.first.spin else "intensity", "their sum"
        for parameter in self.first.described["parameters"]:
            yield parameter["name"], parameter["unit"], "parameter", "grey where it is not detected"

    def _maps(self) -> Iterator[Picture]:
        """The map of intensity that the report leads with is not shown again, unless its cut was solved."""
        for name, unit, style, caption in self._entries():
            if self._leads(name) and not (self.first.spin or self.first.described["coupled"]):
                continue
            image = (
                self.images["map", name]
                if self.first.described["coupled"]
                else self.seen(self.images["map", name])
            )
            yield from skies(name, caption, image, unit, style)
            if image.ndim == 3 and not self._leads(name):
                yield from skies(f"{name}, polarised intensity", caption, np.hypot(*image), unit, "size")

    def _differences(self) -> Iterator[Picture]:
        for name in (name for name in self.first.names("fields") if ("half", name) in self.images):
            image = self.seen(self.images["half", name])
            yield from skies(name, "{rms}", image, self.result.unit(name), "signed")

    def _comparisons(self) -> Iterator[Picture]:
        for name, unit, style, _ in self._entries():
            if ("truth", name) in self.images:
                truths = skies(name, "truth", self.images["truth", name], unit, style)
                errors = skies(name, "found \u2212 truth, {rms}", self._error(name), unit, "signed")
                for truth, error in zip(truths, errors, strict=True):
                    yield from (truth._replace(starts_row=True), error._replace(starts_row=False))

    def spectra(self, leading: bool) -> Iterator[Picture]:
        """Those that the report leads with, or else the others."""
        for field in self.first.described["fields"]:
            if field["name"] in self.first.names("under_priors"):
                continue
            letters = [part.letter for part in self.result._parts if field["name"] in part.names("fields")]
            pairs = ["".join(pair) for pair in combinations_with_replacement(letters, 2)]
            is_main = self._leads(field["name"]) or field["name"] in self.first.names("local")
            for pair in sorted(pairs, key=lambda pair: pair[0] != pair[1]):
                if (pair != "TT") == bool(self.first.spin) and (is_main and pair not in _NULLS) == leading:
                    yield self._spectrum(field, pair)

    def _spectrum(self, field: dict[str, Any], pair: str) -> Picture:
        name, lmax, is_cmb, curves = field["name"], self.result.lmax, field["kind"] == "cmb", {}
        path = truth_file(self.result, f"{name}.txt" if pair == "TT" else f"{name}_{pair}.txt")
        if path and (table := read_spectrum(path, None)).form == "C_l":
            curves["truth"] = np.interp(
                np.arange(lmax + 1), table.ell, table.values, left=np.nan, right=np.nan
            )
        estimate = self.result.spectrum(name, pair)
        if pair[0] != pair[1]:
            caption = pair if pair == "TE" or not is_cmb else f"{pair}, which should be zero"
            return Picture(name, caption, spectrum_figures.signed(*estimate, curves, field["unit"]))
        if is_cmb and pair == "BB":
            curves["lensing"] = lensing = cmb_spectrum(lmax, pair)
            curves |= {f"tensors, r = {r}": cmb_spectrum(lmax, pair, r) - lensing for r in _TENSOR_RATIOS}
        curves["error of the map"] = self.result.error_spectrum(name, pair[0])
        picture = spectrum_figures.positive(*estimate, curves, field["unit"], is_cmb and pair == "TT")
        return Picture(name, pair, picture)

    def _errors(self) -> Iterator[Picture]:
        for kind, name in self.images:
            if kind == "error":
                yield from skies(name, "rms error", self.images[kind, name], self.result.unit(name), "error")

    def _confidence(self) -> Iterator[Picture]:
        """Q and U have nearly the same error, so the first stands for both."""
        for name in self.first.names("local"):
            title = f"{name}, Q and U" if self.first.spin else name
            error, trusted = (
                self.images[kind, name].reshape(-1, *self.images[kind, name].shape[-2:])[0]
                for kind in ("total", "trusted")
            )
            (picture,) = skies(title, "rms error", error, self.result.unit(name), "error")
            yield picture._replace(starts_row=True)
            yield Picture(title, "confidence mask", figures.sky(trusted, "1 is trusted", figures.ranks(2)))

    def _local(self) -> Iterator[Picture]:
        run, last, of = (
            self.first.described,
            last_part(self.result, self.first),
            " of B" if self.first.spin else "",
        )
        for name in self.first.names("local"):
            local = run["local"]
            for number in shown_bands(self.first):
                band, image = local["bands"][number], self.seen(self.images["zones", (name, number)])
                caption = f"zones{of} at \u2113 = {band['start']} to {band['stop'] - 1}"
                yield Picture(
                    name, caption, figures.sky(image, "0 is the brightest", figures.ranks(local["zones"]))
                )
            weights = last.read(group("cell_weights", name), "T", last.index or ...)
            by_region = weights.reshape(-1, *weights.shape[-4:]) * local["fields"][name]["mixing"]
            for number, shares in enumerate(map(mean_over_tints, by_region[:_MOST_REGIONS]), 1):
                where = f" of region {number}" * (len(by_region) > 1)
                for title, zone in {"faintest": -1, "brightest": 0}.items():
                    picture = figures.band_weights(shares[:, zone], local["bands"], run["channels"])
                    yield Picture(name, f"weights{of} in the {title} zone{where}", picture)

    def _weights(self) -> Iterator[Picture]:
        for row, channels in self.first.weights().sharing().items() if self.first.has_model else ():
            names = ", ".join(self.first.names("channels")[index] for index in channels)
            picture = figures.weights(4 * np.pi * self.images["weights", row], self.result.lmax)
            yield Picture(names, "of B" if self.first.spin else "", picture)

    def _residuals(self) -> Iterator[Picture]:
        for part in self.result._parts:
            if part.spin == self.first.spin and part.has_model:
                caption = f"\u03c7\u00b2{f' of {part.letter}' if part.spin else ''} by multipole"
                yield Picture("All channels", caption, spectrum_figures.chi2(*self.result.chi2(part.letter)))
        for channel in shown_residuals(self.first):
            image, unit = in_microkelvin(self.seen(self.images["residual", channel["name"]]), channel["unit"])
            caption = f"{channel['frequency_ghz']:g} GHz, {{rms}}"
            yield from skies(channel["name"], caption, image, unit, "signed")
