"""One BLAS thread for each pair: pairs already fill the cores, and threads change the bits."""

import sys
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller(has_scipy: bool) -> Any:
    """Cached, as finding the BLAS libraries takes a millisecond. SciPy has one of its own."""
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS now. If used as a context, restore it afterwards."""
    limit: AbstractContextManager[Any] = _controller("scipy.linalg" in sys.modules).limit(limits=1)
    return limit
