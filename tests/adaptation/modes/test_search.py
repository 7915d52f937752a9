"""The search finds modes to which hardly any random start leads."""

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.adaptation.modes.climber import Climber
from cpm_dask.adaptation.modes.latents import Latents
from cpm_dask.adaptation.modes.scan import scan_prior
from cpm_dask.adaptation.modes.search import Starts, first_summits, search
from cpm_dask.adaptation.rounds.exploration import explore
from cpm_dask.budget import Budget, accounting
from cpm_dask.executor import LocalExecutor
from tests.benchmarks.suite.shapes import many_modes, modes


def searched(model, calls, seed):
    density, budget = model.density, Budget(LocalExecutor(model), calls)
    with accounting(budget), np.errstate(all="ignore"):
        scan = scan_prior(rng := np.random.default_rng(seed), density, budget)
        starts = Starts(
            climber := Climber(rng, density, scan.prior, budget, Latents(density)), scan
        )
        return scan, *search(climber, scan, starts, first_summits(climber, scan, starts))


@pytest.mark.parametrize(
    ("centres", "sds"),
    [
        (np.random.default_rng(3).uniform(-6, 6, (3, 12)), [0.5, 0.3, 0.22]),
        (np.repeat([[-2.0], [2.0]], 30, axis=1), [0.5, 0.37]),
    ],
    ids=["a third, among the slopes of a second", "in 30 dimensions"],
)
def test_a_narrow_mode_is_found(centres, sds):
    model = modes("narrow", np.ones(len(sds)), centres, sds).model
    density, (scan, found, _) = model.density, searched(model, 4_000_000, 1)
    widths = np.square(sds)[:, None]
    nearest = (np.square(scan.x - centres[:, None]).sum(axis=2) / widths).argmin(axis=0)
    assert 0 < (nearest == len(sds) - 1).mean() < 0.005
    x = density.values(np.array([mode.linear.centre for mode in found]))[0]
    assert (np.abs(x - centres[:, None]).max(axis=2).min(axis=1) < 0.1).all()


def test_a_rare_discrete_value_is_climbed_before_it_is_left():
    """Its needle is too narrow for any draw to hit, and from anywhere else a sweep leaves it."""

    def log_likelihood(p):
        sds = np.where(p["k"], 1e-5, 1.0)[:, None]
        return stats.norm.logpdf(p["x"], 1, sds).sum(axis=1) + 6 * p["k"]

    model = cpm.Model({"x": stats.norm(np.zeros(3)), "k": stats.bernoulli(0.002)}, log_likelihood)
    with accounting(budget := Budget(LocalExecutor(model), 200_000)), np.errstate(all="ignore"):
        found = explore(np.random.default_rng(0), lambda _: model, model.density, budget)
    assert sorted(mode.discrete[0] for mode in found.modes) == [0, 1]


@pytest.mark.parametrize("calls", [5000, 50_000, 500_000])
@pytest.mark.slow
def test_a_search_among_many_modes_finds_them_all_or_says_that_it_may_not_have(calls):
    model = many_modes().model
    for seed in range(8):
        _, found, doubt = searched(model, calls, seed)
        assert len(found) == 25 or (doubt[0] == "modes_unsettled" and calls < 500_000)
