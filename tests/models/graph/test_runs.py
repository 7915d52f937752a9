"""The graph model as users meet it: on a cluster, and from the command line."""

import json

import pandas as pd
import pytest
from click.testing import CliRunner

import cpm_dask as cpm
from cpm_dask.cli.main import main
from cpm_dask.errors import TrustWarning
from cpm_dask.models import GaussianGraph
from tests.models.graph.test_copula import MIXED
from tests.statistical import ROOT, TOLERANCE, reference, run_pairs

VIRGINICA = ROOT / "examples" / "data" / "virginica.csv"


def run_command(*arguments):
    return CliRunner().invoke(main, ["run", "ggm", *map(str, arguments)])


@pytest.mark.slow
def test_the_command_line_agrees_with_enumeration(scheduler_flags, tmp_path):
    store = tmp_path / "run.zarr"
    outcome = run_command(
        *(VIRGINICA, "--graph-prior", "0.5", "--transform", "none", "--json", "--seed", 1),
        *("--pairs", 24, "--length", 2, "--store", store, *scheduler_flags),
    )
    assert outcome.exit_code == 0, outcome.output
    answer = json.loads(outcome.stdout)
    assert answer["unbiased"]
    for name, truth in reference("virginica.uniform")["estimates"].items():
        estimate = answer["estimates"][name]
        assert abs(estimate["mean"] - truth["mean"]) <= TOLERANCE * estimate["mcse"] + 1e-9
    probabilities = cpm.load(store).graph.edge_probabilities()
    estimate = answer["estimates"]["edge[sepal_width,petal_length]"]
    assert probabilities.loc["petal_length", "sepal_width"] == pytest.approx(estimate["mean"])


@pytest.mark.slow
def test_the_command_line_s_copula_keeps_rows_with_empty_cells(scheduler_flags, tmp_path):
    path, store = tmp_path / "mixed.csv", tmp_path / "run.zarr"
    pd.DataFrame(MIXED, columns=list("abc")).to_csv(path, index=False)
    assert "With --copula" in run_command(path, "--pairs", 2).stderr
    outcome = run_command(
        *(path, "--copula", "--json", "--seed", 1, "--pairs", 2, "--particles", 32),
        *("--burn-in", 1, "--length", 2, "--lag", 1, "--store", store, *scheduler_flags),
    )
    assert outcome.exit_code == 0, outcome.output
    model = GaussianGraph(pd.DataFrame(MIXED, columns=list("abc")), copula=True)
    pairs = run_pairs(model, 2, seed=1, particles=32, burn_in=1, length=2, lag=1)
    expected = (pairs[0].estimate["edge[a,b]"] + pairs[1].estimate["edge[a,b]"]) / 2
    assert json.loads(outcome.stdout)["estimates"]["edge[a,b]"]["mean"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--graph-prior", "1.5"], "strictly between 0 and 1"),
        (["--graph-prior", "sparse"], "give size, uniform"),
        (["--delta", "1"], "delta must be a number above 2"),
        (["--columns", "petal_width"], "from 2 to 128 columns"),
    ],
)
def test_the_command_line_refuses_bad_input(flags, message):
    outcome = run_command(VIRGINICA, "--pairs", 2, *flags)
    assert outcome.exit_code == 2
    assert message in outcome.stderr


@pytest.mark.slow
def test_a_weak_run_on_collinear_data_is_warned_about(client):
    table = pd.read_csv(ROOT / "tests" / "data" / "breast_cancer.csv")
    weak = {"particles": 8, "adapt_particles": 16, "adapt_ess": 0.5, "adapt_correlation": 0.95}
    window = {"burn_in": 0, "length": 1, "lag": 1, "final_moves": 0, "max_steps": 100}
    with pytest.warns(TrustWarning):
        result = cpm.estimate(
            GaussianGraph(table, exchange=False),
            pairs=4, seed=1, client=client, progress=False, reference="prior", **weak, **window,
        )  # fmt: skip
    assert {"log_z_variable", "approximate_draws"} <= {warning.code for warning in result.warnings}
    assert not result.unbiased
