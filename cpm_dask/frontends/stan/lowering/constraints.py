"""Stan's maps from coordinates to parameters. Each gives the value and its log Jacobian's terms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from cpm_dask.frontends.stan.lowering.checks import positive, require
from cpm_dask.frontends.stan.lowering.functions import cumulative_sum, log_softmax, stack, total
from cpm_dask.numerics.simd.traced import moved

_NONE = np.zeros(())


def _joined(*vectors: Any) -> Any:
    return moved(lambda *parts: np.hstack(parts), *vectors)


def _between(z: Any, low: Any, high: Any) -> tuple[Any, Any]:
    width = positive(high - low)
    return low + width * expit(z), np.log(width) + log_expit(z) + log_expit(-z)


def _affine(z: Any, offset: Any, multiplier: Any) -> tuple[Any, Any]:
    slopes = moved(lambda each: np.broadcast_to(each, z.shape), np.log(positive(multiplier)))
    return offset + multiplier * z, slopes


def _sum_to_zero(z: Any) -> Any:
    """Helmert's orthonormal basis."""
    ranks = np.arange(1, z.shape[0] + 1)
    steps = z / np.sqrt(ranks * (ranks + 1))
    return _joined(cumulative_sum(steps[::-1])[::-1], 0) - _joined(0, ranks * steps)


def _simplex(z: Any) -> tuple[Any, Any]:
    logs = log_softmax(_sum_to_zero(z))
    return np.exp(logs), total(logs) + math.log(logs.shape[0]) / 2


def _cholesky_of_correlations(z: Any) -> tuple[Any, Any]:
    """From partial correlations, by row. Each takes its share of what is left of a unit length."""
    size = (1 + math.isqrt(1 + 8 * z.shape[0])) // 2
    partial = np.tanh(z)
    logs = np.log1p(-np.square(partial))
    rows, terms = [np.eye(size)[0]], [total(logs)]
    for row in range(1, size):
        own = slice(row * (row - 1) // 2, row * (row + 1) // 2)
        left = _joined(0, cumulative_sum(logs[own])) / 2
        rows.append(_joined(_joined(partial[own], 1) * np.exp(left), np.zeros(size - row - 1)))
        terms.append(total(left[:-1]))
    return stack(*rows), stack(*terms)


#: With the declaration's bounds, for an array of any shape.
ELEMENTWISE: dict[str, Callable[..., tuple[Any, Any]]] = {
    "Identity": lambda z: (z, _NONE),
    "Lower": lambda z, low: (low + np.exp(z), z),
    "Upper": lambda z, high: (high - np.exp(z), z),
    "LowerUpper": _between,
    "Offset": lambda z, offset: (offset + z, _NONE),
    "Multiplier": lambda z, multiplier: _affine(z, 0, multiplier),
    "OffsetMultiplier": _affine,
}
#: For one vector of coordinates.
OF_A_VECTOR: dict[str, Callable[[Any], tuple[Any, Any]]] = {
    "Ordered": lambda z: (cumulative_sum(_joined(z[:1], np.exp(z[1:]))), z[1:]),
    "PositiveOrdered": lambda z: (cumulative_sum(np.exp(z)), z),
    "SumToZero": lambda z: (_sum_to_zero(z), _NONE),
    "Simplex": _simplex,
    "CholeskyCorr": _cholesky_of_correlations,
}
#: What a transformed parameter's declaration asks of it.
CHECKS: dict[str, Callable[..., None]] = {
    "Lower": lambda value, low: require(value >= low),
    "Upper": lambda value, high: require(value <= high),
}
