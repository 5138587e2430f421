"""The one place that sets Numba's options."""

from collections.abc import Callable
from typing import Any

import numba

from daskmem.base.provenance import code_digest, is_as_imported

# Kernels are serial and release the GIL. Dask owns the threads, and Numba's own threads can abort the
# process when they run under Dask's.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk if some cache folder is writable."""
    # Numba notices a change only in the kernel's own file, but it names the cache after the function.
    # So a digest of all of kernels/ goes into that name, and a change to any file there compiles afresh.
    function.__qualname__ += f"_{code_digest('kernels/')}"
    try:
        return numba.njit(cache=is_as_imported("kernels/"), **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call. It is inlined into them, and Python cannot call it."""
    options = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(**options)(function)
