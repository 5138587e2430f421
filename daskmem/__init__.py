"""Separation of microwave sky maps, blind or by harmonic-space maximum entropy, on Dask and Zarr.

The names in `__all__` are the public interface. Everything else is private, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daskmem.base import provenance  # noqa: F401  (notes the code as it is now, before any late import)
from daskmem.base.errors import InputError, Notice
from daskmem.version import __version__

if TYPE_CHECKING:
    from daskmem.api.apply.applying import apply
    from daskmem.api.lazy import alm_to_map, map_to_alm, mode_weights, solve_modes
    from daskmem.api.separation import check, separate, write_report
    from daskmem.api.theory import theory_spectrum
    from daskmem.result.bandpowers import Bandpowers
    from daskmem.result.result import Result
    from daskmem.run.channel_keys import Channel
    from daskmem.run.component_keys import Component
    from daskmem.run.model import Run
    from daskmem.run.reading import read_run
    from daskmem.run.table_keys import Local, Output, Prior, Solver, Spectra, Tensors
    from daskmem.simulator.files import simulate

__all__ = [
    "Bandpowers",
    "Channel",
    "Component",
    "InputError",
    "Local",
    "Notice",
    "Output",
    "Prior",
    "Result",
    "Run",
    "Solver",
    "Spectra",
    "Tensors",
    "__version__",
    "alm_to_map",
    "apply",
    "check",
    "map_to_alm",
    "mode_weights",
    "read_run",
    "separate",
    "simulate",
    "solve_modes",
    "theory_spectrum",
    "write_report",
]

# Imported on first use, so that the command starts quickly and workers load only what their tasks need.
_HOMES = {
    "api.apply.applying": ("apply",),
    "result.result": ("Result",),
    "run.model": ("Run",),
    "run.channel_keys": ("Channel",),
    "run.component_keys": ("Component",),
    "run.table_keys": ("Local", "Output", "Prior", "Solver", "Spectra", "Tensors"),
    "api.theory": ("theory_spectrum",),
    "result.bandpowers": ("Bandpowers",),
    "run.reading": ("read_run",),
    "api.separation": ("check", "separate", "write_report"),
    "simulator.files": ("simulate",),
    "api.lazy": ("alm_to_map", "map_to_alm", "mode_weights", "solve_modes"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"daskmem.{module}"), name)
    raise AttributeError(f"module 'daskmem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
