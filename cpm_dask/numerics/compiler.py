"""The one way in which this package compiles a function."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from cpm_dask.numerics.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# These let sums vectorise and fuse, and leave NaN and infinity alone.
_FAST = {"contract", "reassoc", "arcp", "nsz"}


def _compile(function: Function, **options: Any) -> Function:
    # A kernel that held the GIL would block its worker's heartbeat and its own cancellation.
    kernel = numba.njit(nogil=True, error_model="numpy", **options)(function)
    variant = repr([sorted(value) if type(value) is set else value for value in options.values()])
    with suppress(RuntimeError, OSError):  # With nowhere to keep a cache, each process compiles.
        kernel._cache = KernelCache(function, variant)
    return cast(Function, kernel)


def compiled(function: Function) -> Function:
    """Compile with strict floating-point arithmetic."""
    return _compile(function, fastmath=False)


def compiled_fast(function: Function) -> Function:
    """Compile an inner loop whose sums may be reordered."""
    return _compile(function, fastmath=_FAST)


def inlined(function: Function) -> Function:
    """Compile into each caller, so that a loop around the call can still be vectorised."""
    return _compile(function, fastmath=_FAST, forceinline=True)


def part_of_caller(function: Function) -> Function:
    """Compile as a part of its one caller. Apart, all that it calls would be optimised twice."""
    return _compile(function, fastmath=False, inline="always")


def inlined_in_order(function: Function) -> Function:
    """The same, for arithmetic that relies on how each step rounds."""
    return _compile(function, fastmath={"contract"}, forceinline=True)
