"""Array arithmetic on a tape, compiled, beside NumPy's."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special

from cpm_dask.numerics.simd.functions import SCIPY
from cpm_dask.numerics.simd.machine_code import compile_tape
from cpm_dask.numerics.simd.tape import Slots, Tape, Unsupported

rng = np.random.default_rng(0)
MATRIX, GROUPS = rng.normal(size=(17, 5)), rng.integers(4, size=(3, 5))


def part(array, index):
    return Slots(array.numbers[index])


def added_at(x):
    total = x[0].copy()
    np.add.at(total, GROUPS, x)
    return total


# Of an array x of shape (3, 5): on a tape t, and in NumPy.
CASES = {
    "broadcast": (lambda t, x: t.map("mul", x, part(x, 0), MATRIX[:3]),
                  lambda x: x * x[0] * MATRIX[:3]),
    "gather": (lambda t, x: t.map("exp", part(t.map("neg", x), (1, GROUPS))),
               lambda x: np.exp(-x[1, GROUPS])),
    "rows": (lambda t, x: t.reduce("add", (1,), x), lambda x: x.sum(axis=1)),
    "columns": (lambda t, x: t.reduce("maximum", (0,), x), lambda x: x.max(axis=0)),
    "nothing": (lambda t, x: t.reduce("mul", (0,), part(x, np.s_[:0])), lambda x: np.ones(5)),
    "after a sum": (lambda t, x: t.map("sub", x, t.reduce("add", (0, 1), t.map("sqr", x))),
                    lambda x: x - (x**2).sum()),
    "running": (lambda t, x: t.accumulate("mul", 1, x), lambda x: x.cumprod(axis=1)),
    "after a running sum": (lambda t, x: t.map("mul", x, t.accumulate("add", 0, x)),
                            lambda x: x * x.cumsum(axis=0)),
    "product": (lambda t, x: t.inner(MATRIX[:, None], x), lambda x: MATRIX @ x.T),
    "square": (lambda t, x: t.inner(part(x, np.s_[:, None]), x), lambda x: x @ x.T),
    "scatter": (lambda t, x: t.add_at(part(x, 0), GROUPS, x), added_at),
    "constant": (lambda t, x: np.array([0.0, -0.0, np.inf]), lambda x: [0, 0, np.inf]),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_the_code_agrees_with_numpy(name):
    (record, expected), tape = CASES[name], Tape((3, 5))
    code = compile_tape(tape, tape.numbers(record(tape, *tape.inputs))).load()
    points = np.random.default_rng(1).normal(size=(7, 3, 5))
    truth = [np.ravel(expected(point)) for point in points]
    np.testing.assert_allclose(code(points.reshape(7, -1)), truth, rtol=1e-13, atol=1e-14)


@pytest.fixture(scope="module")
def code():
    """Σ log Γ(x + shift), of which a negative argument goes to SciPy. It has been in a file."""
    tape = Tape((40,), (40,))
    total = tape.reduce("add", (0,), tape.map(SCIPY + "gammaln", tape.map("add", *tape.inputs)))
    return pickle.loads(pickle.dumps(compile_tape(tape, total.numbers))).load()


def test_no_bit_of_a_row_depends_on_its_batch(code):
    points, shift = np.random.default_rng(2).gamma(2, size=(11, 40)), np.full(40, 0.25)
    points[[1, 6], 0] = -3.5, np.nan
    together = code(points, shift)
    np.testing.assert_allclose(together[:, 0], special.gammaln(points + shift).sum(axis=1))
    np.testing.assert_array_equal(together, np.vstack([code(row[None], shift) for row in points]))
    assert code(points[:0], shift).shape == (0, 1)


def test_threads_do_not_share_their_workspace(code):
    batches, shift = np.random.default_rng(3).gamma(2, size=(16, 500, 40)), np.zeros(40)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda points: code(points, shift), batches))
    np.testing.assert_array_equal(together, [code(points, shift) for points in batches])


@pytest.mark.parametrize(("points", "shift"), [((2, 39), 40), ((40,), 40), ((2, 40), 3)])
def test_inputs_of_the_wrong_size_are_never_read(code, points, shift):
    with pytest.raises(ValueError, match="sizes"):
        code(np.ones(points), np.ones(shift))


def test_too_large_an_array_is_refused_before_it_is_made():
    tape = Tape((10**5,))
    with pytest.raises(Unsupported):
        tape.map("add", tape.inputs[0], np.ones((10**5, 1)))
