import numpy as np
import pytest
from scipy import stats

from cpm_dask.errors import InputError
from cpm_dask.tables.table import as_table
from cpm_dask.tables.transforms import transform

VALUES = np.array([[1.0, 10.0], [2.0, 30.0], [4.0, 30.0], [9.0, -5.0]])


@pytest.mark.parametrize("how", ["none", "center", "standardize"])
def test_a_linear_transform_can_be_undone(how):
    values, centre, scale = transform(as_table(VALUES), how)
    np.testing.assert_allclose(centre + scale * values, VALUES)
    np.testing.assert_allclose(centre, 0 if how == "none" else VALUES.mean(axis=0))
    np.testing.assert_allclose(scale, VALUES.std(axis=0, ddof=1) if how == "standardize" else 1)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_standardising_works_in_any_unit(unit):
    values = transform(as_table(VALUES * unit), "standardize").values
    np.testing.assert_allclose(values, stats.zscore(VALUES, ddof=1))


def test_the_quantile_transform_gives_standardised_normal_scores():
    scores = stats.norm.ppf(stats.rankdata(VALUES, axis=0) / 5)
    values = transform(as_table(VALUES), "quantile").values
    np.testing.assert_allclose(values, stats.zscore(scores, ddof=1), atol=1e-15)


def test_an_unknown_transform_is_refused():
    with pytest.raises(InputError, match='"standardize"'):
        transform(as_table(VALUES), "zscore")
