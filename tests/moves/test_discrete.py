"""A sweep keeps the posterior for any grouping, and groups follow the model's independence."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import cpm_dask as cpm
from cpm_dask.moves.discrete import Chains, Group, sweep
from cpm_dask.moves.grouping import choose_groups
from tests.statistical import assert_mean


def chain(length, values, coupling):
    """Each latent is drawn towards its neighbours."""

    def log_likelihood(p):
        k = p["k"]
        return k @ np.linspace(-1, 1, length) - coupling * np.square(np.diff(k)).sum(axis=1)

    return cpm.Model({"k": stats.randint(np.zeros(length, int), values)}, log_likelihood).density


@pytest.mark.parametrize("grouping", [[[0, 1, 2, 3]], [[0, 2], [1, 3]], [[0], [1], [2], [3]]])
def test_a_sweep_keeps_the_posterior(grouping):
    density, rng = chain(4, 3, 0.8), np.random.default_rng(1)
    states = np.array(list(itertools.product(range(3), repeat=4)), float)
    chances = special.softmax(density.log_density(states, -np.inf))
    start = rng.choice(states, 20_000, p=chances)
    chains, groups = Chains(density, start.copy()), [Group(np.array(own)) for own in grouping]
    with np.errstate(all="ignore"):
        for _ in range(4):
            sweep(rng, chains, groups, np.ones(4), np.arange(len(start)))
    assert (chains.points != start).any(axis=1).mean() > 0.5
    for features in (lambda k: k, lambda k: np.diff(k) == 0):
        for column, mean in zip(features(chains.points).T, chances @ features(states), strict=True):
            assert_mean(column, mean)


@pytest.mark.parametrize(("coupling", "sizes"), [(0.0, [60]), (2.0, [30, 30])])
def test_latents_share_a_group_where_they_are_independent(coupling, sizes):
    density, rng = chain(60, 2, coupling), np.random.default_rng(1)
    with np.errstate(all="ignore"):
        groups = choose_groups(rng, density, density.sample(rng, 8))
    assert [len(group.columns) for group in groups] == sizes
