"""Numba, with the options that every kernel shares."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Not "nnan" or "ninf": NaN marks a ray that was not measured, and infinity an open bound.
# "reassoc" still folds the x - x in np.isfinite, so kernels test abs(x) < np.inf.
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run without the GIL."""
    return numba.njit(cache=True, **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """A piece of a kernel: LLVM copies it into its callers, so constant arguments cost nothing."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)(
        function
    )
