"""Compiled graphs and their gradients, beside PyTensor's own interpreter."""

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from cpm_dask.frontends.pymc.compiled import GraphProgram
from cpm_dask.frontends.pymc.row_by_row import RowByRow
from cpm_dask.numerics.simd.machine_code import MachineCode

pytestmark = pytest.mark.extras
rng = np.random.default_rng(0)
DESIGN, GROUPS = rng.normal(size=(13, 6)), rng.integers(6, size=13)

# Functions of a vector of six.
ARRAY_ARITHMETIC = {
    "regression": lambda x: pt.softplus(DESIGN @ x + x[GROUPS]),
    "slices": lambda x: pt.concatenate([x[::-2], x[1:3] ** 3, pt.stack([x[0], 2.0])]),
    "mask": lambda x: pt.tanh(x[np.array([True, False, True, True, False, False])]),
    "matrices": lambda x: x.reshape((2, 3)).T @ x.reshape((2, 3)) @ DESIGN[:3],
    "batched product": lambda x: pt.matmul(DESIGN[:12].reshape(4, 9, 2), x.reshape((2, 3))),
    "reductions": lambda x: pt.logsumexp(DESIGN * x, axis=1) + (DESIGN * x).max(axis=0).mean(),
    "softmax": lambda x: pt.special.softmax(DESIGN * x, axis=1),
    "running sum": lambda x: pt.cumsum(x.reshape((2, 3)), axis=1) * pt.cumsum(x)[:3],
    "set": lambda x: pt.set_subtensor(pt.zeros((3, 3))[np.tril_indices(3)], pt.exp(x)),
    "increase": lambda x: pt.inc_subtensor(x[GROUPS], DESIGN @ x),
    "branches": lambda x: pt.switch((x > 0) & (x < 1), pt.log(abs(x)), pt.clip(x, -0.5, 1.5)),
    "special": lambda x: pt.gammaln(pt.exp(x)) + pt.erfc(x) + pt.arctan2(x, 2) + abs(x) ** x[0],
    "casts": lambda x: x * pt.cast(3 * x, "int64") + (x > 0).sum() + pt.floor(x),
}
OTHERS = {
    "an index that varies": lambda x: pt.constant(DESIGN)[pt.argmax(x)] * x,
    "a factorisation": lambda x: pt.linalg.cholesky(pt.outer(x, x) + np.eye(6)),
    "the bits of an integer": lambda x: x * (pt.cast(9 * x, "int64") & 2),
}


def check(function, kind):
    x, centring = pt.tensor(shape=(6,)), pt.tensor(shape=(2, 0))
    values = function(x).ravel()
    output = pt.concatenate([values, pytensor.grad(pt.sin(values).sum(), x)])
    interpreted = pytensor.function([x], output, mode=Mode("py", None))
    points = np.random.default_rng(1).normal(size=(9, 6))
    expected = np.array([interpreted(point) for point in points])
    program = GraphProgram("the graph", [x, centring], output, expected.shape[1])
    (program := cloudpickle.loads(cloudpickle.dumps(program))).load()
    np.testing.assert_allclose(program(points, np.empty((2, 0))), expected, rtol=1e-10, atol=1e-12)
    assert isinstance(program._code, kind)


@pytest.mark.parametrize("name", ARRAY_ARITHMETIC)
def test_array_arithmetic_becomes_simd_code(name):
    has_own_softmax = name in ("reductions", "softmax") and pytensor.__version__.startswith("2.")
    check(ARRAY_ARITHMETIC[name], RowByRow if has_own_softmax else MachineCode)


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_graph_runs_row_by_row(name):
    check(OTHERS[name], RowByRow)
