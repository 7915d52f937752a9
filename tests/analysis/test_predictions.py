"""Predictions for new rows, against least squares where the data leave the prior no say."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import cpm_dask as cpm
from cpm_dask.cli.main import main
from tests.local import result_locally
from tests.toys import ThreeStates

pytestmark = pytest.mark.filterwarnings("ignore:Column .* is categorical")
EFFECTS = {"a": 0.0, "b": 30.0, "c": -40.0}
NEW = pd.DataFrame(
    {"site": ["c", "a"], "id": ["p", "q"], "treated": [True, False], "dose": [1300.0, 400.0]},
    index=["p", "q"],
)


def made_up(rows=400):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"dose": rng.normal(1000, 200, rows), "treated": rng.random(rows) < 0.5})
    table["site"] = rng.choice(list(EFFECTS), rows)
    signal = 0.2 * table["dose"] + 50 * table["treated"] + table["site"].map(EFFECTS)
    return table.assign(y=signal + rng.normal(0, 20, rows))


def design(table):
    sites = [table["site"] == level for level in "bc"]
    return np.column_stack([table["dose"], table["treated"], *sites, np.ones(len(table))])


@pytest.fixture(scope="module")
def result():
    return result_locally(cpm.models.Horseshoe(made_up()), 20, seed=1, method="two-scale")


def test_means_and_both_intervals_are_on_the_tables_scale(result):
    x, y, found = design(made_up()), made_up()["y"], result.predict(NEW, level=0.9)
    summary, rows = result.summary()["mean"], design(NEW)
    np.testing.assert_allclose(found["mean"], rows @ summary.drop("sigma2"))
    variances = summary["sigma2"] * np.einsum("ij,jk,ik->i", rows, np.linalg.inv(x.T @ x), rows)
    assert (np.abs(found["mean"] - rows @ np.linalg.lstsq(x, y)[0]) < 0.3 * variances**0.5).all()
    for kind, variance in [("credible", variances), ("predictive", variances + summary["sigma2"])]:
        for side, sign in [("lower", -1), ("upper", 1)]:
            distances = (found[f"{kind}_{side}"] - found["mean"]) / np.sqrt(variance)
            np.testing.assert_allclose(distances, sign * 1.645, atol=0.14)  # Four errors.
    assert list(found.index) == ["p", "q"]
    assert found.attrs["trusted"]


def test_a_row_may_come_in_any_form(result):
    expected = result.predict(NEW[:1]).to_numpy()
    for row in (NEW.iloc[0], NEW.iloc[0].to_dict(), [1300, True, "c"], [[1300, 1, "c"]]):
        np.testing.assert_allclose(result.predict(row), expected)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (NEW.assign(site="d"), 'column "site": the fit saw no "d"'),
        (NEW.assign(site=None), "missing"),
        (NEW.assign(dose=np.nan), "missing"),
        (NEW.drop(columns="dose"), 'no column "dose"'),
        (pd.concat([NEW, NEW["dose"]], axis=1), 'exactly one column named "dose"'),
        (np.ones((2, 4)), "3 predictors in order"),
    ],
)
def test_rows_that_do_not_fit_are_refused(result, rows, words):
    with pytest.raises(cpm.InputError, match=words):
        result.predict(rows)


def test_a_level_beyond_the_draws_is_not_trusted_and_other_models_are_refused(result):
    with pytest.warns(cpm.TrustWarning, match="few_draws"):
        assert not result.predict(NEW, level=0.9999).attrs["trusted"]
    other = result_locally(ThreeStates(), 2, particles=4, burn_in=0, length=1, lag=1)
    with pytest.raises(cpm.InputError, match="Only a Horseshoe"):
        other.predict(NEW)


@pytest.mark.slow
def test_the_command_line_predicts_what_python_does(scheduler_flags, tmp_path, monkeypatch):
    def invoke(text, *more):
        outcome = CliRunner().invoke(main, [*text.split(), *more], catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.stderr
        return outcome.stdout

    monkeypatch.chdir(tmp_path)
    made_up().to_csv("fit.csv.gz", index=False)
    NEW.to_csv("new.csv", index=False, sep=";", decimal=",")
    run = "run horseshoe fit.csv.gz --response y --method two-scale --pairs 16 --seed 1 --store a"
    invoke(run, *scheduler_flags)
    answer = json.loads(invoke("predict a new.csv --json --strict --csv out.csv"))
    expected = cpm.load("a").predict(NEW)
    assert answer["predictions"] == expected.set_axis(["2", "3"]).to_dict("index")
    np.testing.assert_allclose(pd.read_csv("out.csv")[list(expected)], expected)
    assert "predictive interval" in invoke("predict a new.csv")
