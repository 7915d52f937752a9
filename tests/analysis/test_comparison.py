"""`compare`: its numbers, its errors and its refusals."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from rich.console import Console

import cpm_dask as cpm
from cpm_dask.analysis.estimates import Evidence
from cpm_dask.analysis.warnings import RunWarning
from cpm_dask.cli.results import answer_of
from cpm_dask.views.text import describe_comparison, rounded
from tests.local import result_locally
from tests.statistical import TOLERANCE
from tests.toys import ThreeStates

pytestmark = pytest.mark.filterwarnings("error::cpm_dask.TrustWarning")
SETTINGS = {"particles": 64, "burn_in": 1, "length": 10, "lag": 1, "final_moves": 0}
TABLE = np.random.default_rng(1).standard_normal((12, 3))


@pytest.fixture(scope="module")
def result():
    return result_locally(ThreeStates(), 30, seed=1, **SETTINGS)


def altered(result, model=None, estimates=None, **schedule):
    """The same run, as if of another model or with other findings."""
    other = copy.copy(result)
    run = other._run = copy.copy(result._run)
    description = model.describe() if hasattr(model, "describe") else model or run.state.model
    run.state = replace(run.state, model=description, schedule=run.state.schedule.but(**schedule))
    run.estimates = run.estimates._replace(**estimates or {})
    return other


def test_it_finds_the_true_bayes_factor(result):
    model = ThreeStates(prior=(0.2, 0.3, 0.5))
    table = cpm.compare({"low": result, "high": result_locally(model, 30, seed=2, **SETTINGS)})
    assert list(table.index) == ["high", "low"]
    low, factor = table.loc["low"], ThreeStates().evidence / model.evidence
    for column, truth in [("bayes_factor", factor), ("probability", factor / (1 + factor))]:
        assert abs(low[column] - truth) < TOLERANCE * low[f"{column}_mcse"] < 0.1 * truth
    assert table["probability"].sum() == pytest.approx(1)
    assert table.attrs["trusted"]
    assert "Not every store says what its data are" in table.attrs["note"]


@pytest.mark.parametrize("width", [44, 80, 200])
def test_a_terminal_of_any_width_shows_the_bayes_factors_whole(result, width):
    other = altered(result, estimates={"log_evidence": Evidence(-9.0, 0.001)}, seed=2)
    table = cpm.compare({"a model with a long name": result, "[b]other": other})
    factor, error = table.loc["[b]other", ["bayes_factor", "bayes_factor_mcse"]]
    with (console := Console(width=width)).capture() as shown:
        console.print(describe_comparison(answer_of(table, "models")))
    assert f"{rounded(factor, error)} ± {rounded(error, error)}" in shown.get()
    assert "[b]other" in shown.get()
    with pd.option_context("display.width", width, "display.max_columns", 4):
        assert set(table.columns) <= set(repr(table).split())


def test_its_errors_match_a_simulation_and_allow_for_a_shared_seed(result):
    log_z, errors = np.array([-3.0, -3.5, -5.0]), np.array([0.02, 0.05, 0.1])
    prior = {"a": 1, "b": 1, "c": 3}

    def compare(seeds):
        runs = [
            altered(result, estimates={"log_evidence": Evidence(*evidence)}, seed=seed)
            for *evidence, seed in zip(log_z, errors, seeds, strict=True)
        ]
        return cpm.compare(dict(zip(prior, runs, strict=True)), prior=prior)

    odds = np.exp(np.random.default_rng(1).normal(log_z, errors, (50_000, 3))) * [1, 1, 3]
    chances, table = odds / odds.sum(axis=1, keepdims=True), compare([1, 2, 3])
    np.testing.assert_allclose(table["probability_mcse"], chances.std(axis=0), rtol=0.03)
    bounds = np.quantile(chances, [0.025, 0.975], axis=0).T
    np.testing.assert_allclose(table[["probability_lower", "probability_upper"]], bounds, rtol=0.02)
    assert table["log_bayes_factor_mcse"].iloc[1] == pytest.approx(np.hypot(0.02, 0.05))
    assert compare([1, 1, 1])["log_bayes_factor_mcse"].tolist() == pytest.approx([0, 0.07, 0.12])


def test_a_runs_warning_travels_with_it(result):
    weak = altered(result, estimates={"warnings": [RunWarning("few_sweeps", "Too few.")]})
    with pytest.warns(cpm.TrustWarning, match='In "weak": Too few'):
        table = cpm.compare({"sound": result, "weak": weak})
    assert not table.attrs["trusted"]
    assert table.attrs["doubtful"] == {"weak": "few_sweeps"}


def horseshoe(table=TABLE, **options):
    return cpm.models.Horseshoe(table, -1, **options)


def graph(**options):
    return cpm.models.GaussianGraph(TABLE, **options)


@pytest.mark.parametrize(
    ("models", "words"),
    [
        (lambda: (horseshoe(), horseshoe(TABLE[:, 1:])), None),
        (lambda: (graph(), graph(graph_prior=0.3)), None),
        (lambda: (cpm.models.Mixture(TABLE[:, 0]), cpm.models.Mixture(TABLE[::-1, 0], 3)), None),
        (lambda: (cpm.models.Mixture(TABLE[:, 0]), cpm.models.Mixture(TABLE[:, 1])), "data differ"),
        (lambda: (horseshoe(), horseshoe(TABLE[:, :2])), "data differ"),
        (lambda: (horseshoe(), horseshoe(transform="quantile")), "quantile"),
        (lambda: (horseshoe(), cpm.models.Mixture(TABLE[:, -1])), "flat prior"),
        (lambda: (graph(), graph(copula=True)), "ranks"),
        (lambda: (graph(), graph(transform="none")), "as given"),
        (lambda: ({"kind": "a", "rows": 3}, {"kind": "a", "rows": 4}), "rows 3"),
        (lambda: (None, {"kind": "a", "no_evidence": "its prior is improper"}), "improper"),
    ],
)
def test_it_refuses_evidences_of_different_things(result, models, words):
    results = {name: altered(result, model) for name, model in zip("ab", models(), strict=True)}
    if words is None:
        assert "Not every" not in cpm.compare(results).attrs["note"]
    else:
        with pytest.raises(cpm.InputError, match=words):
            cpm.compare(results)


def test_it_refuses_bad_arguments(result):
    both = {"a": result, "b": result}
    for results, prior, words in [
        (both | {"b": altered(result, method="hmc")}, None, '"hmc" gives none'),
        ({"a": result}, None, "two results"),
        ([result, result], None, "Give a name"),
        (both, {"a": 1}, "each of a, b"),
        (both, {"a": 1, "b": 0}, "positive"),
    ]:
        with pytest.raises(cpm.InputError, match=words):
            cpm.compare(results, prior=prior)
