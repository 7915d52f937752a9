"""`from_density`, and what all importers share: the pseudo-prior and the checks of the tails."""

import datetime
import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cpm_dask as cpm
from cpm_dask.analysis.variables import Variables
from cpm_dask.frontends.description import Description, Variable, derived_that_fit
from cpm_dask.frontends.imported import machine_cache
from cpm_dask.frontends.imported.pseudo_prior import PseudoPrior
from tests.frontends.imported.answers import PAIRS, assert_agrees, closed_form
from tests.local import codes, find_locally
from tests.statistical import assert_mean


def normal(p):
    return -0.5 * np.square(p["x"]).sum(axis=-1)


def test_the_pseudo_prior_has_the_density_of_its_draws():
    bounds = np.array([[0, 3], [-2, np.inf]])
    law = PseudoPrior(np.array([1.0, 2.0, 5.0]), np.array([3.0, 0.7, 2.0]), bounds)
    points = law.sample(np.random.default_rng(1), 200_000)
    other = stats.norm(0, 2).logpdf(points[:, 0]) + stats.binom(3, 0.4).logpmf(points[:, 1])
    other += stats.poisson(4, loc=-2).logpmf(points[:, 2])
    assert_mean(np.exp(other - law.log_density(points)), 1.0)
    step = np.array([1e-6, 0, 0])
    slopes = (law.log_density(points[:9] + step) - law.log_density(points[:9] - step)) / 2e-6
    np.testing.assert_allclose(law.gradient(points[:9])[:, 0], slopes, atol=1e-6)


def test_elements_are_named_by_their_coords_where_those_are_distinct():
    days = np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]")
    description = Description(
        [Variable("w", (2, 2), ("day", "twins")), Variable("k", (2, 1), (None, "n"), True)],
        coords={"day": days, "twins": ["a", "a"], "n": np.array([7]), "unused": [1]},
    )
    assert description.names()[1:5] == (
        "w[2020-01-01,1]",
        "w[2020-01-02,0]",
        "w[2020-01-02,1]",
        "k[0,7]",
    )
    assert description.to_json() == {
        "kind": "model",
        "parameters": {"w": [2, 2], "k": [2, 1]},
        "dtypes": {"k": "int64"},
        "dims": {"w": ["day", "twins"], "k": ["k_dim_0", "n"]},
        "coords": {"day": ["2020-01-01", "2020-01-02"], "twins": ["a", "a"], "n": [7]},
        "coord_dtypes": {"day": "datetime64[us]"},
    }


@pytest.mark.parametrize(
    "given",
    [
        [("north", 1), ("south", (2.5, None))],
        [datetime.date(2020, 1, 1), datetime.date(2020, 2, 29)],
        [datetime.datetime(2020, 1, 1, 12), datetime.datetime(2020, 1, 2)],
        pd.date_range("2020-03-28", periods=2, tz="Europe/Oslo"),
        pd.period_range("2020", periods=2, freq="Q"),
        pd.to_timedelta(["1 day", "90 min"]),
        pd.interval_range(0, 2),
        ["a/b", "σ"],
    ],
)
def test_labels_come_back_from_json_as_they_were_given(given):
    description = Description([Variable("w", (2,), ("d",))], coords={"d": given})
    stored = json.loads(json.dumps(description.to_json()))
    assert list(Variables.of(stored, description.names()).coords["d"]) == list(given)


def test_code_is_kept_in_memory_and_on_disk_up_to_a_size(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(machine_cache, "_loaded", {})
    monkeypatch.setattr(machine_cache, "_MOST_LOADED_BYTES", 5500)
    monkeypatch.setattr(machine_cache, "_MOST_FILE_BYTES", 7500)
    for number in range(10):
        machine_cache.load_or_build((str(number),), (), lambda: ("code", bytes(1000)), str)
    assert (len(machine_cache._loaded), len(list(tmp_path.rglob("*.code")))) == (5, 7)


def test_a_huge_deterministic_is_left_out_by_name():
    derived = [Variable("fitted", (50_000,)), Variable("ratio", ())]
    with pytest.warns(UserWarning, match=r'leaves out "fitted" \(50,000\)'):
        assert derived_that_fit(derived) == derived[1:]


def test_compiled_code_is_built_once_and_again_only_if_its_file_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def in_a_new_process():
        monkeypatch.setattr(machine_cache, "_loaded", {})
        return machine_cache.load_or_build(("key",), (), lambda: ("built", b"loaded"), bytes.decode)

    assert [in_a_new_process(), in_a_new_process()] == ["built", "loaded"]
    (file,) = tmp_path.glob("*/*.code")
    file.write_bytes(file.read_bytes()[:-1])
    assert [in_a_new_process(), in_a_new_process()] == ["built", "loaded"]
    monkeypatch.setenv("XDG_CACHE_HOME", str(file))  # No folder can be made in a file.
    assert in_a_new_process() == "built"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": np.zeros(2)}, "start must map names"),
        ({"start": {"x": ["a"]}}, "real numbers"),
        ({"support": {"y": "positive"}}, "keys among x"),
        ({"support": {"x": "positive"}}, "strictly inside"),
        ({"support": {"x": ([0, 0, 0], 1)}}, "must fit its shape"),
        ({"log_density": lambda p: normal(p) - np.inf}, "is -inf at the start"),
        ({"log_density": lambda p: normal(p).sum()}, "vectorized=False"),
        ({"log_density": lambda p: normal(p) - normal(p).mean()}, "mixes draws"),
        ({"gradient": lambda p: {"x": p["x"]}}, "does not match log_density"),
        ({"statistics": {"x": normal}}, "the name of another"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(cpm.ModelError, match=message):
        cpm.from_density(**{"log_density": normal, "start": {"x": np.zeros(2)}} | arguments)


@pytest.mark.slow
def test_supports_gradients_and_statistics_through_workers(client, tmp_path):
    def log_density(p):
        return 2 * np.log(p["s"]) - p["s"] / 4 + np.log(p["w"]) @ [1, 2, 4] - (p["m"] - 5e4) ** 2

    model = cpm.from_density(
        log_density,
        start={"s": 1, "w": np.full(3, 1 / 3), "m": 0},
        gradient=lambda p: {"s": 2 / p["s"] - 0.25, "w": [1, 2, 4] / p["w"], "m": 1e5 - 2 * p["m"]},
        support={"s": "positive", "w": "simplex"},
        statistics={"log_s": lambda p: np.log(p["s"])},
    )
    result = cpm.estimate(model, pairs=PAIRS, seed=1, client=client, progress=False)
    log_s = special.digamma(3) + math.log(4)
    assert_agrees(result, model, closed_form(s=12, w=[0.2, 0.3, 0.5], m=5e4, log_s=log_s))
    assert math.isnan(result.log_evidence.mean)
    assert result.to_dict()["no_evidence"] == result.no_evidence
    result.report(tmp_path / "report.html")
    for shown in (str(result), (tmp_path / "report.html").read_text()):
        assert "cannot tell its prior" in " ".join(shown.split())


@pytest.mark.slow
def test_a_scalar_density_in_a_small_box_as_emcee_takes_it():
    def log_density(p):
        if not (p["x"] > 0).all() or not (p["x"] < 1e-3).all():
            return -math.inf
        return -3e3 * p["x"][0]

    model = cpm.from_density(log_density, {"x": np.full(3, 5e-4)}, vectorized=False)
    found = find_locally(model, PAIRS, seed=1)
    truths = [stats.truncexpon(3, scale=1 / 3e3).mean(), 5e-4, 5e-4]
    assert np.abs((found.table[:, 0] - truths) / found.table[:, 1]).max() < 4.5
    assert found.table[:, 1].max() < 2e-5  # A tenth of what the slope moves the first mean by.


X = np.linspace(-1, 1, 20)
X2 = np.random.default_rng(0).normal(size=(30, 2))
IMPROPER = {
    "a flat direction": (lambda a, b: -(a**2), None),
    "an unidentified sum": (lambda a, b: -((a + 2 * b - 1) ** 2), None),
    "a sum under a logistic curve": (lambda a, b: stats.logistic.logpdf(a - 3 * b), None),
    "separation": (
        lambda a, b: special.log_expit(np.sign(X) * (a[:, None] + np.outer(b, X))).sum(1),
        None,
    ),
    "oblique separation": (
        lambda a, b: special.log_expit(np.sign(X2 @ [1, 2]) * (np.column_stack([a, b]) @ X2.T)).sum(
            1
        ),
        None,
    ),
    "a tail like 1/x": (lambda a, b: -(a**2) - np.log1p(np.abs(b)), None),
    "1/x at zero": (lambda a, b: -(a**2) - np.log(b) - b, {"b": "positive"}),
    "a tail that diverges in two dimensions": (lambda a, b: -np.log1p(a**2 + b**2), None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_posterior_is_an_error(name):
    function, support = IMPROPER[name]
    model = cpm.from_density(lambda p: function(**p), {"a": 0.5, "b": 0.5}, support=support)
    with pytest.raises(cpm.ModelError, match="improper"):
        cpm.adapt(model, seed=1)


@pytest.mark.slow
def test_an_endless_curved_ridge_is_not_trusted():
    model = cpm.from_density(lambda p: -((p["a"] * p["b"] - 3) ** 2), {"a": 0.5, "b": 0.5})
    found = find_locally(model, 20, seed=1, particles=128, burn_in=0, length=1, lag=1)
    assert codes(found) & {"improper_posterior", "reference_incomplete", "heavy_tailed_weights"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "log_density",
    [
        lambda p: stats.t(3).logpdf(p["x"]),
        lambda p: np.where(np.abs(p["x"]) < 1e6, 0.0, -np.inf),
        lambda p: np.where(p["x"] > -10, -np.exp(p["x"]), -np.inf),
    ],
    ids=["heavy tails", "a wide box", "a plateau with a wall"],
)
def test_a_proper_posterior_is_not_called_improper(log_density):
    spec = cpm.adapt(cpm.from_density(log_density, {"x": 0.0}), seed=1)
    assert "improper_posterior" not in dict(spec.schedule.doubts)


@pytest.mark.slow
def test_nan_is_flagged_only_beside_the_mass():
    def doubts(log_density):
        spec = cpm.adapt(cpm.from_density(log_density, {"x": 1.0}), seed=1)
        return dict(spec.schedule.doubts)

    assert doubts(lambda p: 200 * np.log(p["x"]) - p["x"]) == {}
    assert "x = -" in doubts(lambda p: -np.sqrt(p["x"]) - p["x"])["undefined_density"]
