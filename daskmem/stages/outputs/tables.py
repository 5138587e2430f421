"""Text files of tables by multipole."""

from collections.abc import Iterator
from typing import IO

from daskmem.engine.products import Product
from daskmem.engine.recipes import file_product
from daskmem.io.store.arrays import StoredArray
from daskmem.io.tables.spectrum_files import spectrum_text
from daskmem.stages.context import Context
from daskmem.stages.spectra.pairs import pair_spectra

PER_MODE_LABEL = "of the per-mode solution, not of the coupled one"
Table = tuple[str, str, str, dict[str, StoredArray], int | None]  # name, title, unit, columns, their index


def table_files(sides: list[Context]) -> list[Product]:
    tables = [table for side in sides for part in side.parts for table in _tables(part)] + _pair_tables(sides)
    return [file_product(name, _write_text, *content) for name, *content in tables]


def _tables(context: Context) -> Iterator[Table]:
    label = f", {PER_MODE_LABEL}" if context.job.coupled_iterations else ""
    spectra, errors = context["spectra"], context["errors"]
    end = f"_{2 * context.part}" if context.job.spin else ""
    if context.job.has_model:
        columns = {name: errors[name] for name in ("chi2", "chi2_expected")}
        yield f"chi2{end}.txt", f"chi2 a mode{label}", "1", columns, None
    for i, field in enumerate(context.job.fields):
        name = field.name + end
        title = f"Unbiased power spectrum of {name}, without beam, with 1-sigma errors{label}"
        yield f"spectra/{name}.txt", title, field.unit, {"C_l": spectra["TT"], "sigma": spectra["sigma"]}, i
        title = f"Response of the map of {name}: its cross-spectrum with the truth, over the truth's{label}"
        yield f"spectra/{name}_response.txt", title, "1", {"response": errors["response"]}, i
        title = f"Power spectrum of the error in {name}, without beam{label}"
        yield f"errors/{name}.txt", title, field.unit, {"C_l": errors["TT"]}, i


def _pair_tables(sides: list[Context]) -> list[Table]:
    tables: list[Table] = []
    units = {field.name: field.unit for field in sides[-1].job.fields}
    for pair, product in pair_spectra(sides[0].sealed):
        for i, name in enumerate(product.summary["fields"]):
            title = f"{pair} spectrum of {name}, without beam, with 1-sigma errors"
            tables.append((f"spectra/{name}_{pair}.txt", title, units[name], product.arrays, i))
    return tables


def _write_text(
    file: IO[bytes], title: str, unit: str, columns: dict[str, StoredArray], index: int | None
) -> None:
    values = {label: array[:] if index is None else array[:, index] for label, array in columns.items()}
    file.write(spectrum_text(title, unit, **values))
