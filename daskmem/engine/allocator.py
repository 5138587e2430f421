"""Letting a cluster's workers reuse the memory that they free, while a run lasts.

Dask's nanny sets MALLOC_TRIM_THRESHOLD_, after which glibc maps every array above 128 kB afresh. The page
faults took a quarter of a run's time.
"""

import ctypes
import platform

import psutil

_TRIM, _TOP_PAD, _MMAP = -1, -2, -3  # mallopt's parameters
_VARIABLES = {_TRIM: "MALLOC_TRIM_THRESHOLD_", _TOP_PAD: "MALLOC_TOP_PAD_", _MMAP: "MALLOC_MMAP_THRESHOLD_"}
_DEFAULT = 2**17  # of each
_REUSING = {_TRIM: 2**26, _TOP_PAD: 2**26, _MMAP: 2**25}


def reuse_freed_memory() -> None:
    _set(_REUSING)


def return_freed_memory() -> None:
    """As the process began."""
    given = psutil.Process().environ()
    _set({parameter: int(given.get(name, _DEFAULT)) for parameter, name in _VARIABLES.items()})


def _set(values: dict[int, int]) -> None:
    # Begun without that variable, glibc adapts these by itself, and any call here would stop it for good.
    if platform.libc_ver()[0] == "glibc" and _VARIABLES[_TRIM] in psutil.Process().environ():
        libc = ctypes.CDLL(None)
        for parameter, value in values.items():
            libc.mallopt(parameter, value)
        libc.malloc_trim(0)
