"""Each fitted path gives the posterior and the evidence of the path from the prior."""

import numpy as np
import pandas as pd
import pytest

from cpm_dask.models import GaussianGraph
from cpm_dask.models.graph.references import FromCompleteGraph, FromFittedEdges, Reference
from cpm_dask.numerics.cancellation import Watch, watching
from cpm_dask.sampling.target import Stage
from tests.models.graph.test_posterior import CANCER, KERNELS, SHORT, VIRGINICA, assert_virginica
from tests.statistical import ROOT, run_pairs


def fitted(model):
    fit = model.improve_reference(np.random.default_rng(0), None, is_required=False)
    return model.with_reference(fit.reference)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_misleading_reference_still_agrees_with_enumeration(kernel):
    model = GaussianGraph(VIRGINICA, transform="none", kernel=kernel)
    path = model.with_reference(Reference(np.array([0.2, 0.1, 1.0, 0.9, 0.0, 0.5]), False))
    assert_virginica(run_pairs(path, 60, **SHORT), "size")


@pytest.mark.parametrize("graph_prior", ["size", "uniform"])
def test_the_path_from_the_complete_graph_agrees_with_enumeration(graph_prior):
    model = GaussianGraph(VIRGINICA, graph_prior=graph_prior, transform="none")
    path = model.with_reference(Reference(np.ones(6), True))
    assert isinstance(path, FromCompleteGraph)
    assert_virginica(run_pairs(path, 60, **SHORT), graph_prior)


def test_thirty_five_nodes_need_no_approximate_draw():
    rng = np.random.default_rng(1)
    with watching(Watch()) as watch:
        path = fitted(GaussianGraph(pd.read_csv(ROOT / "examples" / "data" / "graph35.csv")))
        particles = path.draw_prior(rng, 20)
        for temperature in np.geomspace(1e-4, 1, 20):
            path.move(rng, particles, Stage(temperature, 1))
    assert isinstance(path, FromFittedEdges)
    assert watch.draws > 1000
    assert watch.approximate_draws == 0


def test_a_dense_posterior_starts_from_the_complete_graph_and_says_that_it_is_approximate():
    path = fitted(GaussianGraph(CANCER))
    assert isinstance(path, FromCompleteGraph)
    with watching(Watch()) as watch:
        assert path.statistics(path.draw_prior(np.random.default_rng(2), 1))[0, :435].all()
    assert watch.approximate_draws == 1
