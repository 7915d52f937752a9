"""What a run promises on a healthy cluster."""

import json
import shutil
import warnings

import dask.config
import numpy as np
import pytest
import xarray as xr
from prometheus_client.parser import text_string_to_metric_families

import cpm_dask as cpm
from tests.processes import fetch, wait_until
from tests.service.gated import MEAN, PAIRS, SETTINGS, Gated, bits, codes, finished

pytestmark = pytest.mark.filterwarnings("ignore::cpm_dask.TrustWarning")


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def leftovers(client):
    names = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))
    for own in client.run(
        lambda dask_worker: [*dask_worker.plugins, *dask_worker.handlers]
    ).values():
        names += own
    return [name for name in names if name.startswith("cpm")]


def test_a_calm_run_is_right_and_no_two_pairs_are_alike(calm_result):
    row = calm_result.summary().loc["x"]
    assert abs(row["mean"] - MEAN) < 5 * row["mcse"] < 0.05
    assert calm_result.unbiased
    assert calm_result.to_dict()["pairs"] == {"finished": PAIRS, "cancelled": 0, "failed": 0}
    assert calm_result.pair_estimates()["x"].nunique() == PAIRS


def test_run_pair_gives_the_bits_of_the_clusters_pair(calm_result, model):
    spec, estimates = cpm.adapt(model, **SETTINGS), calm_result.to_xarray()["estimate"]
    for index in (0, 7):
        pair = cpm.run_pair(spec, index)
        assert list(pair.estimate.values()) == estimates.sel(pair=index).values.tolist()
        np.testing.assert_array_equal(pair.trace[:, :, 1:], calm_result.trace(index)["value"])
        stored = xr.open_zarr(calm_result.store, group="pairs", chunks=None)["points"][index]
        np.testing.assert_array_equal(pair.points, stored.dropna("point"))


def test_a_target_error_is_met_with_a_count_and_settings_that_the_pilot_fixed(client, model, store):
    result = cpm.estimate(
        model, target_mcse=0.012, seed=5, client=client, store=store, progress=False
    )
    assert result.summary()["mcse"].max() < 0.012
    assert result.unbiased
    assert "few_pairs" not in codes(result)
    spec = cpm.adapt(model, seed=5)
    assert result.settings == spec.settings
    assert cpm.run_pair(spec, 3).estimate["x"] == result.to_xarray()["estimate"][3, 0]


def test_adaptation_runs_once_and_each_pair_is_one_task(client, submit, model):
    def tasks(dask_scheduler):
        prefixes = dask_scheduler.task_prefixes
        return {name: prefix.state_counts["memory"] for name, prefix in prefixes.items()}

    before = client.run_on_scheduler(tasks)
    submit().result()
    after = client.run_on_scheduler(tasks)
    assert after["cpm_adapt"] - before.get("cpm_adapt", 0) == model.adaptations == 1
    assert after["cpm_pair"] - before.get("cpm_pair", 0) == PAIRS
    wait_until(lambda: not leftovers(client))


def test_half_a_run_resumed_equals_a_whole_one(client, submit, model, store, calm):
    assert submit(pairs=PAIRS // 2).result().to_dict()["pairs"]["finished"] == PAIRS // 2
    done = len(model.sweeps())
    with pytest.raises(cpm.InputError, match="has already begun 6"):
        cpm.resume(store, pairs=3, client=client)
    assert bits(cpm.resume(store, pairs=PAIRS, client=client, progress=False)) == calm
    assert bits(cpm.load(store)) == calm
    assert model.adaptations == 1
    assert {entry.pair for entry in model.sweeps()[done:]} == set(range(PAIRS // 2, PAIRS))


def test_a_store_is_read_while_it_is_written_and_has_one_driver(client, submit, model, store, calm):
    model.hold(PAIRS - 2)
    run, seen = submit(), {}

    def read():
        estimates = (result := cpm.load(store)).to_xarray()["estimate"]
        for index in result.pairs().index:
            assert np.isfinite(result.trace(index)["value"][:, 0]).all()
            seen[index] = estimates.sel(pair=index).values.tolist()
        return len(seen) == PAIRS - 1

    wait_until(read)
    with pytest.raises(cpm.InputError, match="is in progress on this cluster"):
        cpm.resume(store, client=client)
    model.release(PAIRS - 2)
    assert bits(run.result()) == calm
    final = run.result().to_xarray()["estimate"]
    assert all(final[index].values.tolist() == row for index, row in seen.items())


@pytest.mark.parametrize("occupant", ["run", "folder", "file"])
def test_nothing_is_overwritten(submit, calm_result, store, tmp_path, occupant):
    if occupant == "run":
        shutil.copytree(calm_result.store, store)
    elif occupant == "folder":
        store.mkdir()
        (store / "thesis.tex").write_text("years")
    else:
        store.write_text("years")
    before = files(tmp_path)
    for cluster in ({}, {"client": None, "workers": 1, "dashboard_address": "127.0.0.1:0"}):
        with pytest.raises(cpm.StoreError, match=r"already holds something.*resume"):
            submit(**cluster)
    assert files(tmp_path) == before


def test_plain_xarray_reads_the_store_without_a_warning(calm_result):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        dataset = xr.open_zarr(calm_result.store, chunks=None).load()
        pairs = xr.open_zarr(calm_result.store, group="pairs", chunks=None).load()
    assert dataset["mean"].sel(statistic="x") == calm_result.summary().loc["x", "mean"]
    np.testing.assert_array_equal(dataset["estimate"], calm_result.to_xarray()["estimate"])
    assert dataset.attrs["unbiased"] is True
    assert pairs["trace"].shape[0] == pairs["record"].shape[0] == PAIRS


def test_stragglers_stop_at_the_deadline_and_resume_restores_the_guarantee(client, submit, model):
    store = submit(pairs=2).result().store
    model.hold(2, 3)
    for budget in (1, 4, 16, 64):  # On a busy machine, a second may not bring them to their gates.
        result = cpm.resume(store, budget=budget, client=client, progress=False)
        if reached := {(2, 3), (3, 3)} <= {entry[1:] for entry in model.sweeps()}:
            break
    assert reached
    wait_until(lambda: not model.holders(2) and not model.holders(3))
    wait_until(lambda: not any(client.run(lambda dask_worker: dask_worker.active_threads).values()))
    assert result.to_dict()["pairs"] == {"finished": 2, "cancelled": 2, "failed": 0}
    assert not result.to_dict()["unbiased"]
    assert "first_pair_cancelled" in codes(result)

    model.release(2, 3)
    result = cpm.resume(store, client=client, progress=False)
    assert result.unbiased
    assert result.to_dict()["pairs"] == {"finished": 4, "cancelled": 0, "failed": 0}


def test_a_budget_that_ends_before_any_pair_says_how_to_go_on(client, submit, model, store, calm):
    model.hold(0, 1)
    run = submit(budget=1.0, adapt_particles=200)
    result = run.result()
    assert run.status()["elapsed"] >= 1.0
    assert result.summary().empty
    assert not result.unbiased
    assert "further budget" in dict(result.warnings)["no_estimate"]
    model.release(0, 1)
    assert bits(cpm.resume(store, pairs=PAIRS, client=client, progress=False)) == calm


def test_a_cancelled_pair_goes_on_from_its_checkpoint(client, submit, model, store, calm):
    model.hold(0, sweep=4)
    run = submit()
    model.wait_for(0)
    run.cancel()
    wait_until((store / "run" / "checkpoint-0.bin").exists)
    assert run.status()["phase"] == "cancelled"
    assert not run.result().unbiased
    model.release(0)
    done = len(model.sweeps(0))
    assert bits(cpm.resume(store, client=client, progress=False)) == calm
    assert model.sweeps(0)[done].sweep == 4
    assert not list(store.glob("run/checkpoint-*"))


def test_a_damaged_record_is_reported_and_computed_again(client, calm_result, store, calm):
    shutil.copytree(calm_result.store, store)
    for chunk in ("estimate/c.0.0", "pairs/record/c.0.0"):
        (store / chunk).write_bytes((store / chunk).read_bytes()[:-9])
    damaged = cpm.load(store)
    assert not damaged.unbiased
    assert f"{PAIRS} pairs (0, 1, " in dict(damaged.warnings)["pairs_lost"]
    assert bits(cpm.resume(store, client=client, progress=False)) == calm
    assert xr.open_zarr(store, chunks=None)["estimate"].notnull().all()


def test_two_runs_share_a_cluster_without_mixing_or_starving(submit, model, tmp_path, calm):
    # This run would never end, and takes both workers until the other comes.
    greedy = submit(
        model=Gated(tmp_path / "other", pause=0.01), store=tmp_path / "other.zarr",
        budget="1h", seed=6, name="greedy",
    )  # fmt: skip
    wait_until(lambda: finished(greedy))
    with pytest.raises(cpm.InputError, match='"greedy" is in progress'):
        submit(name="greedy")
    model.hold(PAIRS - 1)
    run = submit()
    model.wait_for(PAIRS - 1)
    so_far = finished(greedy)
    wait_until(lambda: finished(greedy) > so_far + 2)
    model.release(PAIRS - 1)
    assert bits(run.result()) == calm
    greedy.cancel()
    values = [set(each.result().pair_estimates()["x"]) for each in (run, greedy)]
    assert not values[0] & values[1]


def test_a_run_is_found_by_name_on_the_cluster_and_in_its_metrics(client, submit, model):
    model.hold(PAIRS - 1)
    run = submit(name="watched")
    base = client.dashboard_link.removesuffix("/status")

    def metrics():
        return {
            (sample.name, *(value for key, value in sample.labels.items() if key != "run")): (
                sample.value
            )
            for family in text_string_to_metric_families(fetch(f"{base}/metrics"))
            for sample in family.samples
            if sample.labels.get("run") == "watched"
        }

    wait_until(lambda: metrics()["cpm_pairs", "finished"] == PAIRS - 1)
    assert metrics()["cpm_pairs", "running"] == metrics()["cpm_phase", "sampling"] == 1
    with pytest.raises(cpm.InputError, match=r'no run named "other".*watched'):
        cpm.attach(client, "other")
    model.release(PAIRS - 1)
    result = cpm.attach(client, "watched").result()
    assert json.loads(fetch(f"{base}/cpm.json"))["watched"] == result.to_dict()
    assert result.to_dict() == run.result().to_dict()
    assert metrics()["cpm_largest_mcse",] == result.summary()["mcse"].max()
    assert metrics()["cpm_unbiased",] == metrics()["cpm_phase", "finished"] == 1


def test_a_run_that_is_cancelled_at_once_leaves_nothing_on_the_cluster(client, submit, store, calm):
    submit().cancel()
    wait_until(lambda: not leftovers(client))
    assert bits(cpm.resume(store, client=client, progress=False)) == calm


def test_a_bad_dask_setting_is_named(submit, store):
    refusal = pytest.raises(cpm.InputError, match=r"cpm\.store-patience must be .* not 'soon'")
    with dask.config.set({"cpm.store-patience": "soon"}), refusal:
        submit()
    assert not store.exists()
