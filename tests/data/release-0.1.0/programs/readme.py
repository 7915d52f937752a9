import numpy as np
from scipy import stats
import cpm_dask as cpm

y = np.array([2.1, 3.4, 1.9, 5.0, 2.7])
model = cpm.Model(
    prior={"mu": stats.norm(0, 10), "sigma": stats.halfnorm(scale=5)},
    log_likelihood=lambda p: stats.norm.logpdf(y[:, None], p["mu"], p["sigma"]).sum(axis=0),
)
print(cpm.estimate(model, budget="5s"))
