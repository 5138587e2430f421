"""Harmonic-space maximum-entropy separation of microwave sky maps, on Dask and Zarr.

The names in `__all__` are the public interface. Everything else is private, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daskmem.errors import InputError, Notice
from daskmem.version import __version__

if TYPE_CHECKING:
    from daskmem.front.result import Result
    from daskmem.front.run import Channel, Component, Output, Prior, Run, Solver
    from daskmem.front.run_file import read_run
    from daskmem.front.separation import check, separate, write_report
    from daskmem.front.simulator.files import simulate
    from daskmem.stages.lazy import alm_to_map, map_to_alm, mode_weights, solve_modes

__all__ = [
    "Channel",
    "Component",
    "InputError",
    "Notice",
    "Output",
    "Prior",
    "Result",
    "Run",
    "Solver",
    "__version__",
    "alm_to_map",
    "check",
    "map_to_alm",
    "mode_weights",
    "read_run",
    "separate",
    "simulate",
    "solve_modes",
    "write_report",
]

# Imported on first use, so that the command starts quickly and workers load only what their tasks need.
_HOMES = {
    "front.result": ("Result",),
    "front.run": ("Channel", "Component", "Output", "Prior", "Run", "Solver"),
    "front.run_file": ("read_run",),
    "front.separation": ("check", "separate", "write_report"),
    "front.simulator.files": ("simulate",),
    "stages.lazy": ("alm_to_map", "map_to_alm", "mode_weights", "solve_modes"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"daskmem.{module}"), name)
    raise AttributeError(f"module 'daskmem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
