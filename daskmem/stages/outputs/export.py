"""The files beside the store: maps, tables, and the fitted values."""

import json
from typing import IO, Any

from daskmem.engine import Product
from daskmem.engine.recipes import as_file
from daskmem.stages.agreement.table import agreement
from daskmem.stages.channels.given import GIVEN
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.local.calibration import fitted_gains
from daskmem.stages.outputs.bandpower_files import BANDPOWER_NEEDS, bandpower_files
from daskmem.stages.outputs.car import car_files, car_maps
from daskmem.stages.outputs.map_files import field_map, map_files, maps_of_run
from daskmem.stages.outputs.synthesis import field_maps
from daskmem.stages.outputs.tables import TABLE_NEEDS, table_files
from daskmem.stages.per_mode.fit import fitted_parameters
from daskmem.stages.stage import Context, Fitting, stage, view
from daskmem.stages.tensors.posterior import tensor_posterior

FILE_FOLDERS = ("maps", "residuals", "spectra", "errors", "noise", "confidence", "half_differences")


@view(fitted_parameters, fitted_gains, agreement, tensor_posterior)
def fitted_values(run: Fitting) -> dict[str, dict[str, Any]]:
    values: dict[str, dict[str, Any]] = {}
    for spin in run.spins:
        values |= {name + spin.job.suffix: entry for name, entry in fitted_parameters(spin).items()}
        values |= _gains(spin) if spin.has(fitted_gains) else {}
        values |= _angles(spin) if spin.job.spin and spin.job.fit_angles and spin.has(agreement) else {}
        values |= tensor_posterior(spin).summary["fitted"] if spin.has(tensor_posterior) else {}
    return values


def _gains(spin: Fitting) -> dict[str, dict[str, Any]]:
    """The fit is of what is left after any large gain."""
    found = fitted_gains(spin).summary
    return {
        f"gain{spin.job.suffix}.{channel.name}": {
            "value": channel.gain * found["value"][i],
            "sigma": channel.gain * found["sigma"][i],
            "measured": found["measured"][i] or channel.gain != 1,
        }
        for i, channel in enumerate(spin.job.channels)
    }


def _angles(spin: Fitting) -> dict[str, dict[str, Any]]:
    """In degrees."""
    rows = zip(spin.job.channel_names, agreement(spin).summary["channels"], strict=True)
    return {
        f"angle.{name}": {
            "value": row["angle"],
            "sigma": row["angle_sigma"],
            "measured": bool(row["angle_sigma"]),
        }
        for name, row in rows
    }


@stage(
    "files", "files/{}", maps_of_run, car_maps(DATA), *TABLE_NEEDS, *BANDPOWER_NEEDS, fitted_values, per="run"
)
def files(run: Fitting) -> list[Product]:
    """No arrays; one product for each file."""
    name, fitted = "fitted.json", fitted_values(run)
    values = [run.product(name, as_file, name, _write_json, fitted)] if fitted else []
    return [
        *map_files(run, maps_of_run),
        *car_files(run, DATA),
        *table_files(run),
        *bandpower_files(run),
        *values,
    ]


@stage("files", "files/{}", field_maps(GIVEN), car_maps(GIVEN), per="run")
def applied_files(run: Context) -> list[Product]:
    """`apply` writes only the fields' maps."""
    return car_files(run, GIVEN) + map_files(
        run, lambda spin: [field_map(spin, GIVEN, f) for f in spin.job.fields if f.name in spin.job.mapped]
    )


def _write_json(file: IO[bytes], content: Any) -> None:
    file.write(json.dumps(content, indent=1).encode() + b"\n")
