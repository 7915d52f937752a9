"""Each function of the compiler beside NumPy's or SciPy's, at ordinary and at extreme arguments."""

import numpy as np
import pytest
from scipy import special

from cpm_dask.numerics.simd.functions import SCIPY, function_named
from cpm_dask.numerics.simd.machine_code import compile_tape
from cpm_dask.numerics.simd.tape import Slots, Tape

EDGES = [0, 5e-324, 1e-310, 1e-300, 1e-17, 0.5, 1, 2, 8, 40, 709.7, 710, 745, 746, 1e308, np.inf]
SIZES = np.concatenate([EDGES, np.logspace(-20, 3, 700), np.linspace(0, 20, 601)])
ARGUMENTS = np.concatenate([SIZES, -SIZES, [np.nan]])
FEW = np.array([0.0, -0.0, 1, -1, 0.3, -2.5, 3, 1e-200, 1e200, np.inf, -np.inf, np.nan])


def log1mexp(x):
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


OF_ONE = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "tanh", "sqrt", "sin")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "trunc", "sign", "abs", "reciprocal")},
    "neg": np.negative, "sqr": np.square, "isnan": np.isnan, "isinf": np.isinf, "asinh": np.arcsinh,
    "not": np.logical_not, "bool": lambda x: x != 0, "float32": np.float32, "log1mexp": log1mexp,
    "sigmoid": special.expit, "softplus": lambda x: np.logaddexp(0, x), SCIPY + "erf": special.erf,
}  # fmt: skip
OF_TWO = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power,
    "maximum": np.maximum, "minimum": np.minimum, "eq": np.equal, "neq": np.not_equal,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "and": np.logical_and, "or": np.logical_or, "xor": np.logical_xor, "atan2": np.arctan2,
    SCIPY + "gammainc": special.gammainc,
}  # fmt: skip


def mapped(name, *arguments):
    tape = Tape((len(arguments),))
    result = tape.map(name, *map(Slots, tape.inputs[0].numbers[:, None]))
    return compile_tape(tape, result.numbers).load()(np.column_stack(arguments))[:, 0]


@pytest.mark.parametrize("name", OF_ONE)
@np.errstate(all="ignore")
def test_a_function_of_one_argument(name):
    expected = OF_ONE[name](ARGUMENTS).astype(float)
    np.testing.assert_allclose(mapped(name, ARGUMENTS), expected, rtol=1e-15, atol=1e-307)


@pytest.mark.parametrize("name", ["gammaln", "psi"])
def test_the_gamma_functions_keep_their_digits_but_near_a_root(name):
    expected = getattr(special, name)(ARGUMENTS)
    np.testing.assert_allclose(mapped(SCIPY + name, ARGUMENTS), expected, rtol=2e-15, atol=2e-14)


@pytest.mark.parametrize("name", OF_TWO)
@np.errstate(all="ignore")
def test_a_function_of_two_arguments(name):
    x, y = (grid.ravel() for grid in np.meshgrid(FEW, FEW))
    np.testing.assert_allclose(mapped(name, x, y), OF_TWO[name](x, y).astype(float), rtol=1e-14)


def test_a_switch_does_not_feel_the_branch_that_it_leaves():
    test, x, y = (grid.ravel() for grid in np.meshgrid([0.0, 1.0], FEW, FEW))
    np.testing.assert_array_equal(mapped("switch", test, x, y), np.where(test, x, y))


def test_an_unknown_function_is_not_found():
    assert function_named("system") is None
    assert function_named(SCIPY + "no_such_function") is None
