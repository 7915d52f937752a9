"""A regression with unit noise and N(0, 2²) coefficients, whose every answer is a closed form."""

import numpy as np
from scipy import stats


class Regression:
    def __init__(self):
        rng = np.random.default_rng(20)
        self.x = np.column_stack([np.ones(20), rng.normal(1, 1, 20)])
        self.y = self.x @ [1.0, -0.7] + rng.standard_normal(20)
        self.covariance = np.linalg.inv(self.x.T @ self.x + np.eye(2) / 4)
        self.mean = self.covariance @ self.x.T @ self.y
        marginal = 4 * self.x @ self.x.T + np.eye(20)
        self.log_evidence = stats.multivariate_normal(cov=marginal).logpdf(self.y)
        precision = np.linalg.inv(marginal)
        gaps, sds = precision @ self.y / np.diag(precision), np.diag(precision) ** -0.5
        self.left_out = stats.norm.logpdf(gaps, 0, sds)

    def assert_loo(self, data):
        """Each point's, within the error of importance sampling from half as many draws."""
        import arviz

        loo = arviz.loo(data, pointwise=True)
        (values,) = data["log_likelihood"].data_vars.values()
        ratios = np.exp(-values.to_numpy().reshape(-1, 20))
        errors = ratios.std(axis=0) / ratios.mean(axis=0) / np.sqrt(len(ratios) / 2)
        found = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
        assert (np.abs(found.to_numpy() - self.left_out) < 4 * errors).all()
