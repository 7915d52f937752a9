from scipy import stats

import cpm_dask as cpm

model = cpm.Model({"p": stats.beta(1, 1)}, lambda d: stats.binom.logpmf(7, 20, d["p"]))
result = cpm.estimate(model, pairs=30, seed=1, store="coin.zarr")

print(result.summary())  # How well the posterior mean is known
print(result.credible_intervals(0.9))  # How well the parameter is known
print(result.log_evidence, result.unbiased, result.warnings, result.settings)

result = cpm.load("coin.zarr")
result.meeting_times()  # τ of each pair
result.total_variation_bound()  # By step, a bound on the chain's distance from the posterior
result.autocorrelation_time()  # In outer steps, for each statistic
result.variance_time("p")  # Over a grid of burn-ins and lengths: lower is better
result.reestimate(burn_in=0, length=5)  # The summary for another k, and a shorter l
result.trace(0)  # F and log Z of both chains of one pair
