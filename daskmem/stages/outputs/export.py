"""The files beside the store: maps, tables, and the fitted values."""

import json
from typing import IO, Any

from daskmem.engine.products import Product
from daskmem.engine.recipes import file_product
from daskmem.stages.context import Context
from daskmem.stages.outputs.map_files import map_files, maps_of_run
from daskmem.stages.outputs.tables import table_files

FILE_FOLDERS = ("maps", "residuals", "spectra", "errors", "noise", "confidence", "half_differences")


def files(sides: list[Context]) -> list[Product]:
    """files/<name>: no arrays; one product for each file."""
    values = [file_product("fitted.json", _write_json, fitted)] if (fitted := fitted_values(sides)) else []
    return [*map_files(sides, maps_of_run), *table_files(sides), *values]


def fitted_values(sides: list[Context]) -> dict[str, dict[str, Any]]:
    values: dict[str, dict[str, Any]] = {}
    for side in sides:
        gains, fit, suffix = side.get("gains"), side.get("spectral_fit"), side.job.suffix
        values |= {name + suffix: entry for name, entry in fit.summary["values"].items()} if fit else {}
        values |= {
            f"gain{suffix}.{channel.name}": {name: own[index] for name, own in gains.summary.items()}
            for index, channel in enumerate(side.job.channels)
            if gains
        }
    return values


def _write_json(file: IO[bytes], content: Any) -> None:
    file.write(json.dumps(content, indent=1).encode() + b"\n")
