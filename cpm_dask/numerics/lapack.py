"""Two routines of SciPy's BLAS and LAPACK for compiled code, which numba itself does not offer.

They are called by a symbol's name and not by its address, so their callers can be cached. Fortran
reads a C-ordered matrix as its transpose.
"""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiler import compiled

_UPPER, _TRANSPOSE = ord("U"), ord("T")


def _external(module: str, name: str, arguments: int) -> types.ExternalFunction:
    address = get_cython_function_address(f"scipy.linalg.cython_{module}", name)
    binding.add_symbol(f"cpm_dask_{name}", address)
    return types.ExternalFunction(f"cpm_dask_{name}", types.void(*[types.voidptr] * arguments))


_dsyrk, _dpotrf = _external("blas", "dsyrk", 10), _external("lapack", "dpotrf", 5)


@compiled
def add_outer(total: Floats, matrix: Floats, columns: int) -> None:
    """Add A A' to the lower triangle of `total`, where A is the first columns of `matrix`."""
    flags, one = np.array([_UPPER, _TRANSPOSE], np.uint8), np.ones(1)
    sizes = np.array([len(matrix), columns, matrix.shape[1]], np.int32)
    _dsyrk(
        flags.ctypes, flags[1:].ctypes, sizes.ctypes, sizes[1:].ctypes, one.ctypes,
        matrix.ctypes, sizes[2:].ctypes, one.ctypes, total.ctypes, sizes.ctypes,
    )  # fmt: skip


@compiled
def cholesky(matrix: Floats) -> bool:
    """Replace the lower triangle by its factor L. False if the matrix is not positive definite."""
    flags, sizes = np.array([_UPPER], np.uint8), np.array([len(matrix), 0], np.int32)
    _dpotrf(flags.ctypes, sizes.ctypes, matrix.ctypes, sizes.ctypes, sizes[1:].ctypes)
    return bool(sizes[1] == 0)
