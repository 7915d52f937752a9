"""What a result says beyond its means, against closed forms."""

import numpy as np
import pytest
from scipy import signal, stats

import cpm_dask as cpm
from cpm_dask.analysis import chains
from tests.statistical import TOLERANCE

RATE = stats.gamma(9, scale=1 / 4)


@pytest.fixture(scope="module")
def result(client, tmp_path_factory):
    """The rate's posterior is `RATE`. The data say nothing of the other parameters."""
    model = cpm.Model(
        {"rate": stats.gamma(2), "count": stats.poisson(3), "flag": stats.bernoulli(0.3), "c": 2.5},
        lambda p: 7 * np.log(p["rate"]) - 3 * p["rate"],
    )
    store = tmp_path_factory.mktemp("diagnostics") / "run.zarr"
    cpm.estimate(model, pairs=40, seed=1, client=client, store=store, progress=False)
    return cpm.load(store)


def test_the_summary_gives_means_and_posterior_sds(result):
    table = result.summary()
    assert list(table.columns) == ["mean", "mcse", "ci_lower", "ci_upper", "sd", "ess"]
    errors = table["mean"] - [RATE.mean(), 3, 0.3, 2.5]
    assert (errors.abs() <= TOLERANCE * table["mcse"]).all()
    assert table["sd"].to_numpy() == pytest.approx([0.75, 3**0.5, 0.21**0.5, 0], rel=0.02)
    margins = (table["ci_upper"] - table["mean"]).to_numpy()
    assert margins == pytest.approx(stats.t(39).ppf(0.975) * table["mcse"].to_numpy())


def test_credible_intervals_are_the_posteriors_quantiles(result):
    table = result.credible_intervals(0.9)
    assert table.loc["rate"].to_numpy() == pytest.approx(RATE.ppf([0.05, 0.5, 0.95]), abs=0.03)
    assert table.loc["count"].tolist() == stats.poisson(3).ppf([0.05, 0.5, 0.95]).tolist()
    assert table.loc["flag"].tolist() == [0, 0, 1]
    assert table.loc["c"].tolist() == [2.5] * 3


@pytest.mark.parametrize(
    ("name", "law"), [("rate", RATE), ("count", stats.poisson(3)), ("flag", stats.bernoulli(0.3))]
)
def test_histograms_are_right_within_their_error_bars(result, name, law):
    bars = result.histogram(name)
    truth = law.cdf(bars["right"]) - law.cdf(bars["left"])
    assert bars["probability"].sum() == pytest.approx(1)
    z = ((bars["probability"] - truth) / bars["mcse"])[truth > 0.005]
    assert z.abs().max() < TOLERANCE + 1  # Up to 60 cells, by Student's t.


def test_reestimation_from_the_store(result):
    np.testing.assert_allclose(result.reestimate(), result.summary(), rtol=1e-12, atol=1e-12)
    short = result.reestimate(burn_in=0, length=0).loc["rate"]
    assert short["mcse"] > 2 * result.summary().at["rate", "mcse"]
    assert abs(short["mean"] - RATE.mean()) < TOLERANCE * short["mcse"]
    with pytest.raises(cpm.InputError, match="limit"):
        result.reestimate(length=result.settings["length"] + 1)


def test_variance_time_covers_the_runs_own_window(result):
    table = result.variance_time("rate").set_index(["burn_in", "length"])
    own = table.loc[result.settings["burn_in"], result.settings["length"]]
    assert own["variance"] == pytest.approx(40 * result.summary().at["rate", "mcse"] ** 2)
    assert own["seconds"] == pytest.approx(result.pairs()["seconds"].mean())
    assert own["variance_time"] == own["variance"] * own["seconds"]


def test_the_bound_follows_from_the_meeting_times(result):
    times, lag = result.meeting_times().to_numpy(), result.settings["lag"]
    for step, bound in result.total_variation_bound().items():
        assert bound == pytest.approx(np.maximum(0, np.ceil((times - lag - step) / lag)).mean())
    assert chains.total_variation_bound({3: 1, 10: 1}, 3).tolist() == [
        1.5,
        1,
        1,
        1,
        0.5,
        0.5,
        0.5,
        0,
    ]


def test_the_autocorrelation_time_of_an_autoregression(result):
    noise = np.random.default_rng(1).standard_normal((200, 1100, 1))
    series = signal.lfilter([1], [1, -0.6], noise, axis=1)[:, 100:]
    assert chains.autocorrelation_time(series, np.zeros(1))[0] == pytest.approx(4, rel=0.05)
    times = result.autocorrelation_time()
    assert 0.7 < times["rate"] < 2.5
    assert np.isnan(times["c"])


def test_an_unknown_statistic_lists_the_known_ones(result):
    with pytest.raises(cpm.InputError, match="There are rate, count, flag, c"):
        result.histogram("Rate")


def test_pooled_pairs_give_their_own_estimates_and_still_have_a_chain(client):
    model = cpm.Model({"x": stats.norm()}, lambda p: -2 * (p["x"] - 1) ** 2)
    settings = {"particles": 2, "reference": "prior", "adapt_ess": 0.1}
    result = cpm.estimate(model, pairs=12, seed=1, client=client, progress=False, **settings)
    assert result.settings["pool_size"] > 0
    mean = result.summary().at["x", "mean"]
    assert result.pair_estimates()["x"].mean() == pytest.approx(mean, abs=1e-12)
    assert result.reestimate().at["x", "mean"] == pytest.approx(mean, abs=1e-12)
    assert result.reestimate(burn_in=0).at["x", "mean"] != pytest.approx(mean, abs=1e-6)
