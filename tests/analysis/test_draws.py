"""`expect`, `draws` and `to_arviz`, on pairs that ran in this process."""

import json
import warnings

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.analysis.lane_rule import Lane, Roster
from cpm_dask.analysis.records import COLUMN
from cpm_dask.analysis.variables import Variables
from cpm_dask.frontends.description import Description, Variable
from cpm_dask.settings import Settings
from tests.local import LocalPairs, result_locally
from tests.statistical import TOLERANCE
from tests.toys import ThreeStates

pytestmark = pytest.mark.filterwarnings("error::cpm_dask.TrustWarning")
MEANS, SD = np.array([1.0, -0.5]), np.sqrt(0.5)


class Labelled(cpm.Model):
    def describe(self):
        about = {"dims": {"x": ["side"]}, "coords": {"side": ["left", "right"]}}
        return super().describe() | about | {"dtypes": {"k": "int64"}, "derived": {"sum": []}}


@pytest.fixture(scope="module")
def result():
    model = Labelled(
        {"x": stats.norm(np.zeros(2)), "k": stats.poisson(3)},
        lambda p: stats.norm.logpdf(2 * MEANS, p["x"]).sum(axis=1),
        {"sum": lambda p: p["x"].sum(axis=1)},
    )
    window = {"particles": 256, "burn_in": 1, "length": 6, "lag": 1}
    return result_locally(model, 16, seed=1, reference="prior", **window)


def assert_rows(table, truths):
    assert (np.abs(table["mean"] - truths) < TOLERANCE * table["mcse"]).all(), table


def test_new_functions_get_rows_like_the_summarys(result):
    table = result.expect(
        {"square": lambda p: p["x"] ** 2, "table": lambda p: np.eye(40)[p["k"], 2]}
    )
    assert list(table.index) == ["square[0]", "square[1]", "table"]
    assert list(table) == list(result.summary())
    assert_rows(table, [*(MEANS**2 + SD**2), stats.poisson.pmf(2, 3)])
    assert table.attrs["trusted"]
    singly = result.expect({"square": lambda p: p["x"] ** 2}, vectorized=False)
    np.testing.assert_allclose(singly, table[:2])


def test_a_random_function_is_right_and_repeats(result):
    def exceeds(p, rng):
        return rng.normal(p["x"][:, 0], 1) + rng.poisson(p["k"]) * 0 > 2

    table = result.expect({"p": exceeds})
    assert_rows(table, stats.norm.sf(2, 1, np.sqrt(1.5)))
    assert table.equals(result.expect({"p": exceeds}))
    assert not table.equals(result.expect({"p": exceeds}, seed=1))
    own = np.random.default_rng(1)
    assert_rows(result.expect({"y": lambda p: own.normal(p["sum"])}), MEANS.sum())
    # One number for a whole call is a poor estimate, and its error bar must say so.
    shared = result.expect({"y": lambda p, rng: p["sum"] + rng.normal()})
    assert shared["mcse"].item() > 0.1


def test_what_was_never_seen_is_not_ruled_out(result):
    table = result.expect(
        {"far": lambda p: p["x"][:, 0] > 6, "cap": lambda p: np.maximum(p["x"][:, 0], 6)}
    )
    assert table.attrs["doubtful"] == {"far": "rare_event", "cap": "rare_event"}
    assert table.loc["far", "mean"] == 0 < 1e-5 < table.loc["far", "ci_upper"] < 0.01
    assert np.isnan(table.loc["cap", "ci_upper"])


def test_a_function_that_a_few_draws_carry_is_not_trusted(result):
    with pytest.warns(cpm.TrustWarning, match="wild"):
        table = result.expect({"wild": lambda p: np.exp(9 * p["sum"])})
    assert not table.attrs["trusted"]
    assert "Not trusted" in repr(table)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda p: p["sum"] - p["sum"].mean(), "mixes draws"),
        (lambda p: p["sum"] > np.quantile(p["sum"], 0.9), "mixes draws"),
        (lambda p: p["x"][:, 0] - p["x"][0][1], "mixes draws"),
        (lambda p, rng: rng.normal(p["sum"] - p["sum"].mean()), "mixes draws"),
        (lambda p: p["sum"].mean(), r"shape \(\)"),
        (lambda p: p["x"][0], r"shape \(2,\)"),
        (lambda p: p["x"] @ p["x"].T, "shape"),
        (lambda p: np.log(p["sum"] + 2.5), "NaN.* at x = "),
        (lambda p: np.ma.log(p["sum"]), "NaN"),
        (lambda p: p["y"], "The draws have x, k, sum"),
        (lambda p: "text", "real numbers"),
        (3, "must be a function"),
    ],
)
def test_a_mistaken_function_is_refused(result, function, words):
    with pytest.raises(cpm.ModelError, match=words):
        result.expect({"f": function})


def test_draws_have_the_posteriors_law_and_the_models_labels(result):
    draws = result.draws(2000)
    assert draws["x"].dims == ("draw", "side")
    assert draws["k"].dtype == np.int64
    np.testing.assert_allclose(draws["x"].sum("side"), draws["sum"])
    assert stats.kstest(draws["x"].sel(side="left")[::4], stats.norm(1, SD).cdf).pvalue > 1e-4
    assert draws.attrs["trusted"]
    assert draws.attrs["distinct"] > 1900
    assert "not unbiased" in draws.attrs["note"]
    assert draws.identical(result.draws(2000))
    assert [result.draws(n).sizes["draw"] for n in (1, 7)] == [1, 7]


def test_repeated_draws_are_announced_and_by_default_avoided(result, monkeypatch):
    monkeypatch.setattr("cpm_dask.analysis.draws.USUAL_DRAWS", 100_000)
    assert 4000 < result.draws().sizes["draw"] < 100_000
    with pytest.warns(cpm.TrustWarning, match="repeated_draws"):
        draws = result.draws(100_000)
    assert not draws.attrs["trusted"]
    assert json.loads(draws.attrs["warnings"])[0]["code"] == "repeated_draws"


@pytest.mark.extras
def test_arviz_takes_the_draws_and_sees_their_repeats(result):
    import arviz

    table = arviz.summary(result.to_arviz())
    assert list(table.index) == ["x[left]", "x[right]", "k", "sum"]
    assert table["r_hat"].astype(float).max() < 1.01
    with pytest.warns(cpm.TrustWarning, match="repeated_draws"):
        repeated = result.to_arviz(200_000)
    assert arviz.ess(repeated)["sum"] < repeated.posterior.attrs["distinct"]


@pytest.mark.slow
def test_ordinary_draws_keep_the_bias_correction():
    model, crude = ThreeStates(), {"burn_in": 0, "length": 0, "lag": 1, "final_moves": 0}
    result = result_locally(model, 1500, seed=1, particles=2, **crude)
    with pytest.warns(cpm.TrustWarning) as caught:
        draws, table = result.draws(20_000), result.expect({"top": lambda p: p["x"] == 2})
    assert "rough_draws" in draws.attrs["warnings"]
    assert any("few_sweeps" in str(each.message) or "log_z" in str(each.message) for each in caught)
    assert_rows(table, model.posterior[2])
    assert (draws["x"] == 2).mean() == pytest.approx(table["mean"].item(), abs=0.02)


@pytest.mark.parametrize(
    ("limit", "slow", "quick"), [(99, [0, 5], [1, 2, 3, 4, 6, 7]), (7, [0], [1, 2, 3, 4])]
)
def test_expect_follows_the_lane_rule_up_to_the_last_pair_with_draws(limit, slow, quick):
    spec = cpm.adapt(ThreeStates(), seed=1, particles=4, burn_in=0, length=1, lag=1)

    def assign(index, record):
        record[COLUMN["lane"]] = index not in (0, 5)

    roster = Roster(started=8, lanes=[Lane(3.0, 0, 5), Lane(1.0, 1, 7)])
    source = LocalPairs(spec.but(pairs_with_points=limit), Settings(1), 8, assign, roster)
    means = np.array([pair.points[:, 0] @ pair.points[:, 1] for pair in source.pairs[:limit]])
    with pytest.warns(cpm.TrustWarning):
        table = cpm.Result(source, "local").expect({"x": lambda p: p["x"]})
    assert table["mean"].item() == pytest.approx(
        0.75 * means[slow].mean() + 0.25 * means[quick].mean()
    )


def test_a_run_that_kept_no_draws_says_why():
    result = result_locally(ThreeStates(), 2, particles=4, burn_in=0, length=1, lag=1, draws_mb=0)
    with pytest.raises(cpm.InputError, match="draws_mb was 0"):
        result.draws()


def test_a_graphs_draws_are_symmetric_matrices():
    variables = Variables.of({"nodes": ["a", "b", "c"]}, [""] * 9).by_name
    edge, precision = (each.read(np.arange(1.0, 10)[None])[0] for each in variables.values())
    np.testing.assert_array_equal(edge, [[0, 1, 2], [1, 0, 3], [2, 3, 0]])
    np.testing.assert_array_equal(precision, [[4, 5, 6], [5, 7, 8], [6, 8, 9]])


def test_awkward_names_and_labels_reach_the_draws_and_arviz():
    cells = [("a", 1), ("b", 2)]

    class InCells(cpm.Model):
        def describe(self):
            found = Description([Variable("σ", (2,), ("cell",)), Variable("a/b", ())])
            return found._replace(coords={"cell": cells}).to_json()

    model = InCells({"σ": stats.norm(np.zeros(2)), "a/b": stats.norm()}, lambda p: -(p["a/b"] ** 2))
    result = result_locally(model, 12, seed=1, reference="prior", particles=64, adapt_particles=64)
    draws = result.draws(100)
    assert (list(draws.data_vars), list(draws["cell"].to_numpy())) == (["σ", "a/b"], cells)
    with warnings.catch_warnings(record=True) as caught:
        posterior = result.to_arviz(100)["posterior"]
    assert list(posterior.data_vars) == ["σ", "a\N{DIVISION SLASH}b" if caught else "a/b"]
