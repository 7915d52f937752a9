"""Stan's operators and functions, on arrays that may be traced. Any vector has one axis."""

import math
import operator
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import special

from cpm_dask.frontends.stan.lowering.checks import finite, not_negative, require
from cpm_dask.numerics.simd.traced import Traced, inner, moved, reduced


def stack(*values: Any) -> Any:
    """Along a new first axis."""
    return moved(lambda *arrays: np.array(arrays), *values)


def total(value: Any) -> Any:
    """The sum of all the elements."""
    return reduced(np.add, moved(np.ravel, value)) if value.shape else value


def product(left: Any, right: Any) -> Any:
    """Of two matrices."""
    return inner(left[:, None, :], moved(np.transpose, right)[None])


def cumulative_sum(values: Any) -> Any:
    """Along the first axis."""
    return stack(*accumulate(values[n] for n in range(values.shape[0])))


def log_add_exp(first: Any, second: Any) -> Any:
    """As in NumPy."""
    return np.maximum(first, second) - special.log_expit(abs(first - second))


def log_softmax(values: Any) -> Any:
    """Along the last axis."""
    return values - _log_sum_exp(values)[..., None]


def _log_sum_exp(values: Any) -> Any:
    highest = reduced(np.maximum, values)
    return highest + np.log(reduced(np.add, np.exp(values - highest[..., None])))


def _of_all_or_two(of_all: Callable[[Any], Any], of_two: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *y: of_two(x, *y) if y else of_all(moved(np.ravel, x))


def _power(base: Any, exponent: Any) -> Any:
    is_square = not isinstance(exponent, Traced) and not exponent.shape and exponent == 2
    return np.square(base) if is_square else np.power(base, exponent * 1.0)


def _log_mix(share: Any, first: Any, second: Any) -> Any:
    return finite(log_add_exp(np.log(share) + first, np.log1p(-share) + second))


def _segment(values: Any, first: Any, count: Any) -> Any:
    require((first >= 1) & (first + not_negative(count) - 1 <= values.shape[0]))
    return values[first - 1 : first - 1 + count]


def _rep_array(value: Any, *counts: Any) -> Any:
    return moved(lambda array: np.broadcast_to(array, (*counts, *array.shape)), value)


def _rep_matrix(value: Any, *counts: Any) -> Any:
    if len(counts) == 1:
        require(value.shape != (1, 1))  # Which could be a column or a row.
        counts = (1, *counts) if value.shape[1] == 1 else (*counts, 1)
    return moved(lambda array: np.tile(array, counts), value)


def _by_column(value: Any) -> Any:
    return moved(partial(np.ravel, order="F"), value)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Plus__": operator.add, "Minus__": operator.sub, "PMinus__": operator.neg,
    "PPlus__": lambda x: x, "EltTimes__": operator.mul, "EltDivide__": operator.truediv,
    "Pow__": _power, "EltPow__": _power, "pow": _power, "Modulo__": np.fmod,
    "IntDivide__": lambda x, y: np.trunc(x / y).astype(np.int64),
    "Less__": operator.lt, "Leq__": operator.le, "Greater__": operator.gt, "Geq__": operator.ge,
    "Equals__": operator.eq, "NEquals__": operator.ne, "PNot__": lambda x: x == 0,
    "FnNegInf": lambda: -math.inf, "negative_infinity": lambda: -math.inf, "pi": lambda: math.pi,
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "sqrt", "square", "abs")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh")},
    "log1p": lambda x: finite(np.log1p(x)),
    "log1m": lambda x: finite(np.log1p(-x)),
    "logit": lambda x: finite(np.log(x) - np.log1p(-x)),
    "log1m_exp": lambda x: finite(np.log(-np.expm1(x))),
    "log1p_exp": lambda x: -special.log_expit(-x),
    "inv_logit": special.expit, "log_inv_logit": special.log_expit,
    "log1m_inv_logit": lambda x: special.log_expit(-x),
    "inv": lambda x: 1 / x, "inv_sqrt": lambda x: 1 / np.sqrt(x),
    "inv_square": lambda x: 1 / np.square(x), "fma": lambda x, y, z: x * y + z,
    "lgamma": lambda x: finite(special.gammaln(x)), "Phi": lambda x: special.ndtr(finite(x)),
    "fmax": lambda x, y: finite(np.maximum(x, y)), "fmin": lambda x, y: finite(np.minimum(x, y)),
    "max": _of_all_or_two(partial(reduced, np.maximum), np.maximum),
    "min": _of_all_or_two(partial(reduced, np.minimum), np.minimum),
    "log_sum_exp": _of_all_or_two(_log_sum_exp, log_add_exp), "log_mix": _log_mix,
    "log_diff_exp": lambda x, y: finite(x + np.log(-np.expm1(y - x))),
    "log_softmax": log_softmax, "softmax": lambda x: np.exp(log_softmax(x)),
    "sum": total, "mean": lambda x: total(x) / math.prod(x.shape),
    "sd": lambda x: np.std(x, ddof=1), "cumulative_sum": cumulative_sum,
    "dot_product": inner, "dot_self": lambda x: inner(x, x),
    "FnMakeArray": stack, "FnMakeRowVec": stack,
    "FnLength": lambda x: x.shape[0], "num_elements": lambda x: math.prod(x.shape),
    "to_vector": _by_column, "to_row_vector": _by_column,
    "rep_vector": _rep_array, "rep_row_vector": _rep_array, "rep_array": _rep_array,
    "zeros_vector": np.zeros, "ones_vector": np.ones,
    "segment": _segment, "head": lambda x, count: _segment(x, 1, count),
    "tail": lambda x, count: _segment(x, x.shape[0] - count + 1, count),
    "row": lambda x, n: _segment(x, n, 1)[0],
    "col": lambda x, n: _segment(moved(np.transpose, x), n, 1)[0],
    "diagonal": partial(moved, np.diagonal),
    "diag_pre_multiply": lambda scales, x: scales[:, None] * x,
    "diag_post_multiply": lambda x, scales: x * scales,
}  # fmt: skip

#: These are given a vector as a matrix of one column, and a row vector as one of one row.
MATRIX_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Times__": lambda x, y: product(x, y) if x.shape and y.shape else x * y,
    "Transpose__": partial(moved, np.transpose),
    "append_row": partial(moved, lambda *both: np.vstack(both)),
    "append_col": partial(moved, lambda *both: np.hstack(np.atleast_2d(*both))),
    "rep_matrix": _rep_matrix,
    "rows": lambda x: x.shape[0], "cols": lambda x: x.shape[1],
    "rows_dot_product": lambda x, y: inner(x, y)[:, None],
}  # fmt: skip
