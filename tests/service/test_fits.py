"""Many models in one run, through real workers."""

import datetime
import json
import os
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import cpm_dask as cpm
from tests.processes import ObjectStore, wait_until
from tests.statistical import TOLERANCE

pytestmark = pytest.mark.filterwarnings("ignore::cpm_dask.TrustWarning")
QUICK = {
    "seed": 3, "reference": "prior", "adapt_particles": 64, "particles": 64, "burn_in": 1,
    "length": 10, "lag": 1,
}  # fmt: skip


def normal_mean(y, sd=1.0, fails_if=None):
    """x ~ N(0, 1), and one datum. It raises on a worker while the file `fails_if` exists."""
    home = os.getpid()

    def log_likelihood(p):
        if fails_if and os.getpid() != home and os.path.exists(fails_if):
            raise RuntimeError("no licence")
        return -0.5 * ((p["x"] - y) / sd) ** 2

    return cpm.Model({"x": stats.norm()}, log_likelihood)


def estimate(models, client, **options):
    return cpm.estimate(models, client=client, progress=False, **QUICK | options)


def z_scores(table, truth):
    return np.abs(table["mean"].to_numpy() - truth) / table["mcse"].to_numpy()


@pytest.fixture(scope="module")
def three(client):
    names = "north", ("south", 2), datetime.date(2020, 1, 2)
    return estimate(dict(zip(names, map(normal_mean, [-2, 0, 5]), strict=True)), client, pairs=24)


def test_each_name_has_its_own_result(three):
    assert list(three) == ["north", ("south", 2), datetime.date(2020, 1, 2)]
    assert (three.trusted, three.warnings, three.doubtful) == (True, [], {})
    summary = three.summary()
    assert summary.index.names == ["name", "statistic"]
    assert (z_scores(summary, [-1, 0, 2.5]) < TOLERANCE).all()
    north = three["north"]
    pd.testing.assert_frame_equal(summary.loc["north"], pd.DataFrame(north.summary()))
    assert float(north.draws(500)["x"].std()) == pytest.approx(0.5**0.5, rel=0.15)
    assert north.credible_intervals()["median"]["x"] == pytest.approx(-1, abs=0.1)
    assert north.trace(23)["value"].shape[1:] == (2, 1)
    with pytest.raises(KeyError):
        three["east"]


def test_the_average_is_that_of_the_equal_mixture(three):
    average = three.average()
    assert z_scores(average, 0.5) < TOLERANCE
    assert average["mcse"]["x"] == pytest.approx(np.linalg.norm(three.summary()["mcse"]) / 3)
    assert average["sd"]["x"] == pytest.approx(np.sqrt(0.5 + np.var([-1, 0, 2.5])), rel=0.05)
    pd.testing.assert_frame_equal(three.average(["north"]), three["north"].summary())
    with pytest.raises(cpm.InputError, match='no fit named "east"'):
        three.average(["north", "east"])


def test_the_store_opens_with_no_cluster(three):
    loaded = cpm.load(three.store)
    assert loaded.to_dict() == json.loads(json.dumps(three.to_dict()))
    assert list(loaded) == list(three)
    plain = xr.open_zarr(three.store, chunks=None)
    np.testing.assert_array_equal(plain["mean"], three.summary()["mean"])
    assert plain["fit"].values.tolist() == ["north", "('south', 2)", "2020-01-02"]
    with pytest.raises(cpm.InputError, match="many fits"):
        cpm.compare({"one": three["north"], "all": three.store})


def test_a_fit_depends_on_its_seed_and_name_alone_and_resumes_to_the_same_bits(three, client):
    first = estimate({"twin": normal_mean(-2), "north": normal_mean(-2)}, client, pairs=5)
    more = cpm.resume(first.store, pairs=24, client=client, progress=False)
    assert more["north"].to_dict() == three["north"].to_dict()
    assert more["twin"].to_dict() != three["north"].to_dict()


def test_a_failed_fit_stops_no_other_and_is_never_dropped(client, tmp_path):
    (gate := tmp_path / "gate").touch()
    models = {"good": normal_mean(1), "=bad": normal_mean(3, fails_if=gate)}
    models["wrong"] = cpm.Model({"x": stats.norm()}, lambda p: p["y"])
    with pytest.warns(cpm.TrustWarning, match=r'(?s)fit_failed.*"=bad", "wrong".*no licence'):
        results = estimate(models, client, pairs=24)
    assert results.doubtful == {"=bad": "fit_failed", "wrong": "fit_failed"}
    assert (results.trusted, results["good"].trusted, results["=bad"].trusted) == (
        False,
        True,
        False,
    )
    summary = results.summary()
    assert summary.index.tolist() == [("=bad", "x"), ("wrong", "x"), ("good", "x")]
    assert summary["mean"].isna().tolist() == [True, True, False]
    assert "in 2 of 3 fits" in repr(results)
    results.to_csv(tmp_path / "fits.csv")
    assert pd.read_csv(tmp_path / "fits.csv")["name"].tolist() == ["'=bad", "wrong", "good"]
    with pytest.raises(cpm.InputError, match='no estimate for "=bad", "wrong"'):
        results.average()

    gate.unlink()
    again = cpm.resume(results.store, client=client, progress=False)
    assert list(again.doubtful) == ["wrong"]
    assert again["good"].to_dict() == results["good"].to_dict()
    assert z_scores(again.average(["good", "=bad"]), 1) < TOLERANCE


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ({}, "no model to fit"),
        ({"a": 3}, '"a": Expected a cpm_dask.Model'),
        ({frozenset([1]): normal_mean(0)}, "Name each fit"),
        ({"a": cpm.Model({"x": stats.norm()}, lambda p: p["y"])}, 'No model can be fitted. "a"'),
    ],
)
def test_bad_input_is_refused_before_the_run(models, message, client):
    with pytest.raises(cpm.InputError, match=message):
        estimate(models, client, pairs=2)


@pytest.mark.slow
def test_ess_holds_for_each_of_several_kinds_of_model(client):
    mixture = cpm.models.Mixture(np.random.default_rng(0).normal([-3, 3], size=(20, 2)).ravel())
    models = {"near": normal_mean(1), "sharp": normal_mean(1, 0.01), "mixture": mixture}
    results = cpm.estimate(models, ess=2000, seed=1, client=client, progress=False)
    assert results.trusted
    assert results.summary()["ess"].min() > 2000
    assert len(results.summary()) == 2 + len(mixture.names)
    with pytest.raises(cpm.InputError, match="No statistic is in every fit"):
        results.average()


@pytest.mark.slow
def test_a_budget_is_for_all_and_a_resume_adds_to_it(client):
    models = dict(enumerate(map(normal_mean, range(3))))
    first = cpm.estimate(models, budget=10, client=client, progress=False)
    assert first.summary()["mean"].notna().all()
    before = [len(each.pairs()) for each in first.values()]
    more = cpm.resume(first.store, budget=5, client=client, progress=False)
    assert sum(len(each.pairs()) for each in more.values()) > sum(before)
    np.testing.assert_allclose(more.summary()["mean"].sort_index(), [0, 0.5, 1], atol=0.2)


@pytest.mark.slow
def test_a_killed_run_loses_no_finished_fit(start_cluster, store, client):
    models, cluster = dict(enumerate(map(normal_mean, np.linspace(0, 1, 60)))), start_cluster()
    cpm.submit(models, client=cluster.client, store=store, pairs=10, **QUICK)
    wait_until(lambda: len(list(store.glob("fits/*-plan.bin"))) >= 10)
    cluster.scheduler.kill()
    cluster.close()
    finished = {file: file.read_bytes() for file in store.glob("fits/*-plan.bin")}
    assert len(finished) < len(models)
    with warnings.catch_warnings(action="ignore"):
        assert "no_estimate" in dict(cpm.load(store).warnings)
    resumed = cpm.resume(store, client=client, progress=False)
    assert {file: file.read_bytes() for file in finished} == finished
    assert len(list(store.glob("fits/*-plan.bin"))) == len(models)
    assert resumed.to_dict() == estimate(models, client, pairs=10).to_dict()


@pytest.mark.slow
def test_an_object_store_is_read_through_the_scheduler_too(three, client, tmp_path):
    with ObjectStore(tmp_path) as s3:
        store = {"store": "s3://bucket/fits.zarr", "storage_options": s3.options}
        first = estimate({"north": normal_mean(-2)}, client, pairs=5, **store)
        cpm.resume(pairs=24, client=client, progress=False, **store)
        for results in (cpm.load(**store), cpm.attach(client, first.name).result()):
            assert results["north"].to_dict() == three["north"].to_dict()
            assert len(results["north"].draws(100)["x"]) == 100


@pytest.mark.slow
def test_a_damaged_fit_is_named_and_computed_again(client, store):
    results = estimate({"a": normal_mean(0), "b": normal_mean(1)}, client, pairs=10, store=store)
    expected = results["b"].to_dict()
    next(store.glob("fits/1-*")).write_bytes(b"rubbish")
    with pytest.raises(cpm.StoreError, match="fits/1-"):
        results["b"]
    assert cpm.resume(store, client=client, progress=False)["b"].to_dict() == expected
