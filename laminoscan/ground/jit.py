"""Numba, with the options that every kernel shares."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from laminoscan.ground.kernel_cache import cache_on_disk, note_source

Function = TypeVar("Function", bound=Callable[..., Any])

# Not "nnan" or "ninf": NaN marks a ray that was not measured, and infinity an open bound.
# "reassoc" still folds the x - x in np.isfinite, so kernels test abs(x) < np.inf.
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run without the GIL.

    A kernel calls only `inlined` pieces. A called kernel is optimised both alone and within its caller, and the two
    round differently: the process that compiles would run one, and those that load the cache the other.
    """
    note_source(function)
    compiled = numba.njit(**_OPTIONS)(function)
    cache_on_disk(compiled)
    return compiled


def inlined(function: Function) -> Function:
    """A piece of a kernel: LLVM copies it into its callers, so constant arguments cost nothing."""
    note_source(function)
    return numba.njit(**_INLINED, **_OPTIONS)(function)
