"""Which rows a run has, and how many effective draws each is worth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.selection import chosen_columns
from cpm_dask.settings import Goal, Settings
from tests.local import LocalPairs, result_locally

NAMES = ("mu", "z[0]", "z[1]", "w[a,b]", "~odd", "zeta")


def model():
    """Only the last of many parameters matters, and "wild" has no mean."""
    return cpm.Model(
        {"z": stats.norm(np.zeros(3)), "mu": stats.norm(0, 1000)},
        lambda p: stats.norm.logpdf(5, p["mu"], 100),
        {"wild": lambda p: 1 / p["z"][:, 0], "many": lambda p: p["z"][:, :1] + np.arange(300),
         "last": lambda p: 1e-6 * p["mu"]},
    )  # fmt: skip


@pytest.mark.parametrize(
    ("given", "columns"),
    [
        (None, [0, 1, 2, 3, 4, 5]),
        (["z", "mu", "z[0]"], [0, 1, 2]),
        (["~z", "~mu"], [3, 4, 5]),
        (["z", "~z[0]", "w[a,b]"], [2, 3]),
        (["~odd"], [4]),
    ],
)
def test_var_names_choose_variables_or_elements(given, columns):
    assert chosen_columns(NAMES, given) == columns


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("mu_", 'Did you mean "mu"'),
        ([], "must be names"),
        (3, "must be names"),
        (["mu", "~mu"], "nothing"),
    ],
)
def test_bad_var_names_are_refused_before_any_work(given, words):
    with pytest.raises(cpm.InputError, match=words):
        cpm.submit(model(), pairs=2, var_names=given)


def test_rows_that_are_left_out_are_not_judged_and_are_still_drawn(client, tmp_path):
    whole = result_locally(model(), 16, seed=1)
    assert "heavy_tail" in dict(whole.warnings)
    options = {"client": client, "progress": False}
    store, names = tmp_path / "run.zarr", ["mu", "last"]
    cpm.estimate(model(), pairs=12, seed=1, var_names=names, store=store, **options)
    cpm.resume(store, pairs=16, **options)
    result = cpm.load(store)
    assert (result.trusted, result.settings["var_names"]) == (True, ("mu", "last"))
    pd.testing.assert_frame_equal(
        result.summary(), whole.summary().loc[names], check_frame_type=False
    )
    assert result.histogram("last")["probability"].sum() == pytest.approx(1)
    draws = result.draws()
    np.testing.assert_array_equal(draws["wild"], 1 / draws["z"][:, 0])
    (row,) = result.expect({"square": lambda p: p["z"][:, 2] ** 2}).itertuples()
    assert abs(row.mean - 1) < 4.5 * row.mcse
    result.report(tmp_path / "report.html")
    assert "No pair plot" not in (tmp_path / "report.html").read_text()


def test_a_goal_of_effective_draws_is_met_in_rows_of_any_scale(client, tmp_path):
    goal, names = 600_000, ["mu", "last", "z"]
    result = cpm.estimate(model(), ess=goal, var_names=names, seed=1, client=client, progress=False)
    rows = result.summary()
    np.testing.assert_allclose(rows["ess"], (rows["sd"] / rows["mcse"]) ** 2)
    assert goal < rows["ess"].min() < 8 * goal
    assert result.to_dict()["pairs"]["finished"] > 30
    result.to_csv(tmp_path / "rows.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "rows.csv")["ess"], rows["ess"])


def test_a_goal_that_was_missed_is_said_to_be():
    pairs = LocalPairs(cpm.adapt(model(), seed=1, var_names="mu"), Settings(1), 12)
    pairs.state.goal = Goal(ess=1e9)
    (notice,) = pairs.conclude()[1].notices
    assert "of the 1,000,000,000 that were asked for. Resume the run with pairs=" in notice
