import numpy as np
import pytest

from cpm_dask.numerics.exp_log import exp2_fraction, exp_negative, exponentials, log_positive


def test_the_power_of_two_is_accurate_to_rounding():
    points = np.concatenate([np.linspace(0, 3, 3001), np.linspace(3, 1000, 1001)])
    numerators, denominators = np.transpose([exp2_fraction(point) for point in points])
    assert numerators / denominators == pytest.approx(2.0**-points, rel=2e-15, abs=0)
    assert 0.8 < denominators.min() < denominators.max() < 1.2
    assert 0 < exp2_fraction(np.inf)[0] < 1e-300


def test_the_exponential_is_one_at_zero_and_vanishes_at_infinity():
    points = np.linspace(0, 690, 2001)
    errors = np.array([exp_negative(point) for point in points]) / np.exp(-points) - 1
    assert (np.abs(errors) < 2e-15 + points * np.finfo(float).eps).all()
    assert (exp_negative(0.0), exp_negative(700.0), exp_negative(np.inf)) == (1, 0, 0)


def test_a_matrix_of_exponentials_has_either_sign_and_keeps_what_is_not_finite():
    points = np.linspace(-690, 690, 2001).reshape(3, -1)
    errors = exponentials(points) / np.exp(points) - 1
    assert (np.abs(errors) < 2e-15 + np.abs(points) * np.finfo(float).eps).all()
    edges = exponentials(np.array([[0, 700, np.inf, -700, -np.inf, np.nan]]))
    np.testing.assert_array_equal(edges, [[1, np.inf, np.inf, 0, 0, np.nan]])


def test_the_logarithm_is_accurate_to_rounding():
    near_one = 1 + np.outer([-1, 1], np.logspace(-16, -1, 200)).ravel()
    points = np.concatenate([np.linspace(0.25, 4, 3001), np.logspace(-306, 308, 2001), near_one])
    values = [log_positive(point) for point in points]
    assert values == pytest.approx(np.log(points), rel=1e-15, abs=0)
