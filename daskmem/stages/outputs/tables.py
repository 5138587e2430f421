"""Text files of tables by multipole."""

from collections.abc import Iterator
from typing import IO

from daskmem.engine import Product
from daskmem.engine.recipes import as_file
from daskmem.io.store.arrays import StoredArray
from daskmem.io.tables.spectrum_files import spectrum_text
from daskmem.stages.estimates.errors import field_errors
from daskmem.stages.estimates.spectra import between_parts, field_spectra, part_pairs
from daskmem.stages.stage import Fitting

PER_MODE_LABEL = "of the per-mode solution, not of the coupled one"
NOT_FOR_R = "A cleaned map's BB may hold foregrounds that look like tensors, so take r from [tensors]"
Table = tuple[str, str, str, dict[str, StoredArray], int | None]  # name, title, unit, columns, their index
TABLE_NEEDS = field_spectra, field_errors, between_parts


def table_files(run: Fitting) -> list[Product]:
    tables = [
        *(table for spin in run.spins for part in spin.parts for table in _tables(part)),
        *_pair_tables(run),
    ]
    return [run.product(name, as_file, name, _write_text, *content) for name, *content in tables]


def _tables(context: Fitting) -> Iterator[Table]:
    label = f", {PER_MODE_LABEL}" if context.job.coupled_iterations else ""
    spectra, errors = field_spectra(context), field_errors(context)
    end = f"_{2 * context.part}" if context.job.spin else ""
    if context.job.has_model:
        columns = {name: errors[name] for name in ("chi2", "chi2_expected")}
        yield f"chi2{end}.txt", f"chi2 a mode{label}", "1", columns, None
    for i, field in enumerate(context.job.fields):
        name = field.name + end
        title = f"Power spectrum of {name}, without beam or noise, with 1-sigma errors{label}"
        title += f". {NOT_FOR_R}" * (field.kind == "cmb" and context.part == "B")
        if i not in context.job.under_priors:
            columns = {"C_l": spectra["TT"], "sigma": spectra["sigma"]}
            yield f"spectra/{name}.txt", title, field.unit, columns, i
        title = f"Response of the map of {name}: its cross-spectrum with the truth, over the truth's{label}"
        yield f"spectra/{name}_response.txt", title, "1", {"response": errors["response"]}, i
        title = f"Power spectrum of the error in {name}, without beam{label}"
        yield f"errors/{name}.txt", title, field.unit, {"C_l": errors["TT"]}, i


def _pair_tables(run: Fitting) -> Iterator[Table]:
    for product, first, second, fields in part_pairs(run):
        pair, units = first.part + second.part, {field.name: field.unit for field in second.job.fields}
        for i, name in enumerate(fields):
            title = f"{pair} spectrum of {name}, without beam, with 1-sigma errors"
            yield f"spectra/{name}_{pair}.txt", title, units[name], between_parts(run, product).arrays, i


def _write_text(
    file: IO[bytes], title: str, unit: str, columns: dict[str, StoredArray], index: int | None
) -> None:
    values = {label: array[:] if index is None else array[:, index] for label, array in columns.items()}
    file.write(spectrum_text(title, unit, **values))
