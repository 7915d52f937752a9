import numpy as np
import pytest
from scipy import integrate, stats

from cpm_dask.models.horseshoe import local


def law(rate, bound):
    return stats.truncexpon(rate * bound, scale=1 / rate) if rate else stats.uniform(0, bound)


@pytest.mark.parametrize("rate", [0.0, 1e-15, 1e-5, 1e-4, 0.7, 1e12])
def test_a_draw_is_an_exponential_cut_off_at_the_slice(rate):
    bound, exponentials = local._bound(1.0, 0.5), np.random.default_rng(1).exponential(size=20_000)
    eta = [local._draw(rate, bound, exponential) for exponential in exponentials]
    assert stats.kstest(eta, law(rate, (1 + 1.0) / 0.5 - 1).cdf).pvalue > 1e-4
    assert local._quantile(rate, 3.0, 0.3) == pytest.approx(law(rate, 3.0).ppf(0.3), rel=1e-9)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ((1.0, 2.0), (1.0, 2.0)),
        ((1.0, 2.0), (1.0, 5.0)),
        ((0.5, 4.0), (2.0, 3.0)),
        ((2.0, 9.0), (0.1, 0.3)),
        ((0.1, 9.0), (0.2, 1.0)),
        ((0.0, 2.0), (3.0, 2.0)),
        ((1.0, 2.0), (1.0 + 1e-15, 2.0)),
    ],
)
def test_the_overlap_is_the_integral_of_the_lesser_density(first, second):
    grid = np.linspace(0, min(first[1], second[1]) * (1 - 1e-12), 20_001)
    lesser = np.minimum(law(*first).pdf(grid), law(*second).pdf(grid))
    assert local._overlap(*first, *second) == pytest.approx(integrate.trapezoid(lesser, grid))
