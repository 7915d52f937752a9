"""What `with_data` and `cross_validate` must do in every library, on `Regression`'s model."""

import numpy as np
from scipy import stats

import cpm_dask as cpm
from tests.statistical import TOLERANCE


def data_set(seed, rows):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.normal(1, 1, rows)])
    return {"X": x, "y": x @ rng.normal(size=2) + rng.standard_normal(rows)}


def posterior(X, y):
    covariance = np.linalg.inv(X.T @ X + np.eye(X.shape[1]) / 4)
    return covariance @ X.T @ y, covariance


def folds_of(data, count):
    places = np.arange(len(data["y"])) * count // len(data["y"])
    return [
        tuple({name: values[rows] for name, values in data.items()} for rows in (~held, held))
        for held in (places == fold for fold in range(count))
    ]


def exact_elpd(folds):
    found = []
    for train, test in folds:
        mean, covariance = posterior(**train)
        spread = np.einsum("ni,ij,nj->n", test["X"], covariance, test["X"])
        found.append(stats.norm.logpdf(test["y"], test["X"] @ mean, np.sqrt(1 + spread)))
    return np.concatenate(found)


def assert_fits_agree(model, sets, client, keywords=dict):
    """Together and alone, means and evidences are the closed forms."""
    models = {number: model.with_data(**keywords(data)) for number, data in enumerate(sets)}
    options = {"seed": 1, "client": client, "progress": False, "var_names": ["beta"]}
    results = cpm.estimate(models, pairs=30, **options)
    alone = cpm.estimate(models[0], ess=2000, **options)
    for result, data in zip([*results.values(), alone], [*sets, sets[0]], strict=True):
        table, (level, error) = result.summary(), result.log_evidence
        marginal = stats.multivariate_normal(
            cov=4 * data["X"] @ data["X"].T + np.eye(len(data["y"]))
        )
        assert result.trusted
        assert (np.abs(table["mean"] - posterior(**data)[0]) < TOLERANCE * table["mcse"]).all()
        assert abs(level - marginal.logpdf(data["y"])) < TOLERANCE * error
    (pointwise,) = results[1].to_arviz(models[1])["log_likelihood"].data_vars.values()
    assert pointwise.shape[2:] == sets[1]["y"].shape


def assert_cross_validates(model, client, keywords=dict):
    folds = folds_of(data_set(9, 12), 3)
    given = (tuple(map(keywords, fold)) for fold in folds)
    table = cpm.cross_validate(model, given, ess=4000, seed=1, client=client, progress=False)
    exact = exact_elpd(folds)
    assert table.index.get_level_values("fold").tolist() == [0] * 4 + [1] * 4 + [2] * 4
    assert table.attrs["trusted"]
    assert (np.abs(table["elpd"] - exact) < TOLERANCE * table["mcse"]).all()
    assert abs(table.attrs["elpd"] - exact.sum()) < TOLERANCE * table.attrs["mcse"] < 0.3
