"""The report's sections on r and on bandpowers, which belong to the whole run."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

from daskmem.io.tables.theory import cmb_spectrum
from daskmem.report import bandpower_figures
from daskmem.report.pictures import Picture
from daskmem.result.bandpower_diagnosis import LEAST_PTE
from daskmem.result.result import Result, fitted_text


def tensors(result: Result) -> dict[str, Any] | None:
    if not (r := result.fitted.get("r")):
        return None
    found, (lensing, per_r) = (
        result.marginalised_bb(),
        (result._top.read("tensors/posterior", n) for n in ("lensing", "tensors")),
    )
    given = result._run["settings"]["tensors"]["lensing"]
    lensing = lensing * (result.fitted["lensing"]["value"] if given == "fit" else given)
    theories = {"lensing": lensing, "with the fitted r": lensing + r["value"] * per_r}
    pictures = [
        Picture("Posterior of r", "", bandpower_figures.posterior(*result.r_posterior(), r["upper_95"])),
        Picture(
            "The CMB's BB",
            "foregrounds integrated out",
            bandpower_figures.bands(found, theories, "uK_CMB"),
        ),
    ]
    values = {name: fitted_text(result.fitted[name]) for name in ("r", "lensing") if name in result.fitted}
    return {
        "fitted": values,
        "pte": r["pte"],
        "least_pte": LEAST_PTE,
        "edges": (found.edges[0, 0], found.edges[-1, 1] - 1),
        "pictures": pictures,
    }


def bandpowers(result: Result) -> Iterator[Picture]:
    """The spectra of each field, and the CMB's TE."""
    measured = result.local if any(part.names("under_priors") for part in result._spins) else result.fields
    for name in measured if result._top.has("bandpowers") else ():
        letters = [part.letter for part in result._parts if name in part.names("fields")]
        is_cmb = result._entry(name)[1]["kind"] == "cmb"
        for pair in map("".join, combinations_with_replacement(letters, 2)):
            found = result.bandpowers(name, pair)
            if len(found.values) and (pair[0] == pair[1] or (is_cmb and pair == "TE")):
                theories = (
                    {"theory, r = 0": found.windows @ cmb_spectrum(result.lmax, pair)} if is_cmb else {}
                )
                yield Picture(name, pair, bandpower_figures.bands(found, theories, result.unit(name)))
