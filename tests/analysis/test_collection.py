"""The average over fits, from pairs that ran in this process."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.analysis.collection import Collection
from cpm_dask.analysis.fits import FitPairs, Piece, Standing
from cpm_dask.settings import Settings
from tests.local import LocalPairs
from tests.statistical import TOLERANCE

#: One sweep of two particles, with no move: only the coupling's correction can make that right.
SHORT = {
    "reference": "prior", "particles": 2, "burn_in": 0, "length": 0, "lag": 1, "final_moves": 0,
    "adapt_ess": 0.05, "adapt_particles": 64,
}  # fmt: skip
DATA, EACH = (0.6, 1.0, 1.4), 1000


@pytest.fixture(scope="module")
def runs():
    """x ~ N(0, 1), with one datum y ~ N(x, 1). So the posterior is N(y / 2, 1 / 2)."""
    found = []
    for seed, y in enumerate(DATA):
        model = cpm.Model({"x": stats.norm()}, lambda p, y=y: -0.5 * (p["x"] - y) ** 2)
        spec = cpm.adapt(model, seed=seed, **SHORT)
        found.append(LocalPairs(spec, Settings.parse(SHORT), EACH))
    return found


@pytest.mark.slow
@pytest.mark.parametrize("pairs", [1, 2])
def test_the_average_is_unbiased_where_each_chain_is_far_too_short(runs, pairs):
    summaries = []
    for run in runs:
        for records in run.records.reshape(-1, pairs, run.records.shape[1]).copy():
            records[:, 0] = 1 + np.arange(pairs)
            fit = FitPairs(replace(run.state), [Piece("", None, 0.0, records)], Standing(pairs))
            summaries.append(fit.summary())
    numbers = range(len(summaries))
    average = Collection(runs[0].state, numbers, summaries).average(numbers)
    ((mean, mcse, _, _, sd),), truth = average.table, np.mean(DATA) / 2
    assert abs(mean - truth) < TOLERANCE * mcse
    assert sd == pytest.approx(np.sqrt(0.5 + np.var(DATA) / 4), rel=0.1)
    assert (average.is_unbiased, "few_pairs" in dict(average.warnings)) == (True, False)
    uncorrected = np.mean([pair.trace[0, 0, 1] for run in runs for pair in run.pairs])
    assert truth - uncorrected > TOLERANCE * mcse
