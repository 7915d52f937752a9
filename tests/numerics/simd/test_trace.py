"""Formulas traced, put on a tape and differentiated, beside the same formulas on plain arrays."""

import numpy as np
import pytest
from scipy import special

from cpm_dask.numerics.simd.gradient import gradient
from cpm_dask.numerics.simd.machine_code import compile_tape
from cpm_dask.numerics.simd.tape import Unsupported
from cpm_dask.numerics.simd.trace import Trace
from cpm_dask.numerics.simd.traced import Traced, inner, moved, reduced, where

rng = np.random.default_rng(0)
MATRIX, GROUPS = rng.normal(size=(17, 5)), rng.integers(5, size=200)


def total(*terms):
    return reduced(np.add, moved(lambda *each: np.hstack(each), *terms))


def loop(x, groups=GROUPS):
    return total(*(np.sin(x[g] * n) if g % 2 else x[0] * x[g] + n for n, g in enumerate(groups)))


def recursion(x):
    state = x[0]
    for group in GROUPS[:40]:
        state = np.tanh(state * x[1] + x[group])
    return state


FORMULAS = {
    "a loop": loop,
    "a recursion": recursion,
    "a product": lambda x: total(special.log_expit(inner(MATRIX, x) - x[0])),
    "groups": lambda x: inner(np.square(x[GROUPS]), special.expit(x[GROUPS[::-1]] / x[2])),
    "powers": lambda x: total(x ** x[0], np.sqrt(x), np.log(x), np.log1p(x), np.expm1(-x)),
    "choices": lambda x: total(where(x > 1, np.exp(x), abs(x - 0.7)), reduced(np.maximum, x)),
    "a tie": lambda x: np.maximum(x[0], x[0]) + total(np.minimum(x, x[1]), np.cos(x)),
    "special": lambda x: total(special.gammaln(x), special.ndtr(x), special.log_ndtr(-x)),
}


def on_tape(formula):
    trace = Trace(5)
    return trace.tape(formula(Traced(trace, trace.point.numbers)).numbers)


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_the_value_is_numpys_and_the_gradient_is_its_slope(formula):
    tape, output = on_tape(formula)
    code = compile_tape(tape, np.append(gradient(tape, output), output)).load()
    points = np.random.default_rng(1).uniform(0.5, 1.5, (5, 5))
    for point, row in zip(points, code(points), strict=True):
        slopes = [(formula(point + h) - formula(point - h)) / 2e-7 for h in 1e-7 * np.eye(5)]
        assert row[-1] == pytest.approx(formula(point), rel=1e-12)
        np.testing.assert_allclose(row[:-1], slopes, rtol=1e-6, atol=1e-4)


def test_a_longer_loop_has_no_more_steps():
    short, long = (on_tape(lambda x, n=n: loop(x, GROUPS[:n]))[0] for n in (20, 200))
    assert len(short.steps) == len(long.steps) < 10


@pytest.mark.parametrize(
    "formula", [lambda x: x[0] if x[1] > 0 else x[2], special.erf, lambda x: MATRIX[x[0] > 0]]
)
def test_what_cannot_be_traced_is_refused(formula):
    with pytest.raises((Unsupported, IndexError)):
        on_tape(formula)
