from fractions import Fraction
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from cpm_dask.models.horseshoe import ridge
from cpm_dask.models.horseshoe.regression import Regression


@pytest.fixture(params=["BATCHED", "TALL", "WIDE", "QR"])
def solver_for(request):
    def make(x, y):
        given = Regression.of(np.column_stack([x, y]), len(y)), getattr(ridge, request.param)
        return SimpleNamespace(
            solve=partial(ridge.solve, *given), noise_size=ridge.noise_size(*given)
        )

    return make


@pytest.mark.parametrize(("rows", "predictors"), [(30, 1), (30, 11), (7, 7), (5, 14)])
def test_every_way_agrees_with_the_formulas(solver_for, rows, predictors):
    rng = np.random.default_rng(1)
    x, y, temperature = rng.normal(size=(rows, predictors)), rng.normal(size=rows), 0.3
    solver = solver_for(x, y)
    count = 37  # More than two full sets of slots.
    eta, xi = rng.lognormal(0, 2, (count, predictors)), rng.lognormal(0, 1, (count, 2))
    # With unit vectors for noise, the deviations are the columns of a root of the covariance.
    solved = [
        solver.solve(temperature, eta, xi, np.tile(unit, (count, 1)))
        for unit in np.eye(solver.noise_size)
    ]

    x, y = np.sqrt(temperature) * x, np.sqrt(temperature) * y
    for at in np.ndindex(xi.shape):
        d = np.diag(1 / (xi[at] * eta[at[0]]))
        m, covariance = np.eye(rows) + x @ d @ x.T, np.linalg.inv(x.T @ x + np.linalg.inv(d))
        assert solved[0].log_determinant[at] == pytest.approx(np.linalg.slogdet(m)[1], abs=1e-9)
        assert solved[0].squares[at] == pytest.approx(2 + y @ np.linalg.solve(m, y), rel=1e-9)
        np.testing.assert_allclose(solved[0].beta[at][0], covariance @ x.T @ y, atol=1e-9)
        root = np.array([each.beta[at][1] for each in solved])
        np.testing.assert_allclose(root.T @ root, covariance, atol=1e-9)


def test_a_wide_table_is_solved_in_parts():
    rng, p = np.random.default_rng(1), 600
    regression = Regression.of(rng.normal(size=(5, p + 1)), 5)
    given = 1.0, rng.lognormal(0, 2, (1, p)), np.array([[1.0, 9.0]]), np.zeros((1, p + 5))
    wide, exact = (ridge.solve(regression, way, *given) for way in (ridge.WIDE, ridge.QR))
    assert (wide.refactored, exact.refactored) == (0, 2)
    for found, truth in zip(wide[:3], exact[:3], strict=True):
        np.testing.assert_allclose(found, truth, atol=1e-9)


def exact_answers(x, y, precisions):
    """log |M| and r, by elimination in rational arithmetic."""
    data = np.vectorize(Fraction)(np.column_stack([x, y]))
    matrix = data.T @ data + np.diag([*map(Fraction, precisions), 2])
    for j in range(len(precisions)):
        matrix[j + 1 :] -= np.outer(matrix[j + 1 :, j] / matrix[j, j], matrix[j])
    pivots = matrix.diagonal().astype(float)
    return np.log(pivots[:-1] / precisions).sum(), pivots[-1]


@pytest.mark.parametrize(("rows", "predictors"), [(12, 4), (4, 7)])
@pytest.mark.parametrize("trouble", ["equal columns", "exact fit", "one huge variance"])
def test_no_way_loses_its_digits_to_cancellation(solver_for, rows, predictors, trouble):
    rng = np.random.default_rng(2)
    x, y = rng.normal(size=(rows, predictors)), rng.normal(size=rows)
    eta = np.ones((1, predictors))
    eta[0, 0] = 1e-20
    if trouble == "equal columns":
        x[:, 1], eta[0, 1] = x[:, 0], 1e-19
    if trouble == "exact fit":
        y = 1e9 * x[:, 0]
    solver = solver_for(x, y)
    solved = solver.solve(1.0, eta, np.array([[1.0, 3.0]]), np.zeros((1, solver.noise_size)))
    for choice, xi in enumerate([1.0, 3.0]):
        log_determinant, squares = exact_answers(x, y, xi * eta[0])
        assert solved.log_determinant[0, choice] == pytest.approx(log_determinant, abs=1e-5)
        assert solved.squares[0, choice] == pytest.approx(squares, rel=1e-5)
        residuals = y - x @ solved.beta[0, choice, 0]
        assert residuals @ residuals < squares
