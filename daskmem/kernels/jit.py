"""The one place that sets Numba's options."""

from collections.abc import Callable
from typing import Any

import numba

from daskmem.base.provenance import code_digest, is_as_imported

# Serial and without the GIL: Dask owns the threads, and Numba's own can abort the process under it.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk if some cache folder is writable."""
    # Numba notices a change only in the kernel's own file, but names the cache after the function.
    function.__qualname__ += f"_{code_digest('kernels/')}"
    try:
        return numba.njit(cache=is_as_imported("kernels/"), **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call."""
    options = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(**options)(function)
