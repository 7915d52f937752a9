"""On a cluster that stands, a store outlives threads that are stuck in calls, and failed reads."""

import shutil
import time

import numpy as np
import pytest

import cpm_dask as cpm
from cpm_dask.store.files import LocalFiles
from cpm_dask.store.location import Location
from tests.processes import wait_until
from tests.service.gated import MEAN, PAIRS, Gated, bits, finished
from tests.statistical import assert_mean
from tests.store.stores import contents

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cpm_dask.TrustWarning")]


class Stuck(Gated):
    """Its datum is −9, and the first thread to reach pair 3 stays in a call that never polls."""

    def rows(self, x):
        return np.column_stack([-2 * (x + 9) ** 2, x])

    def move(self, rng, particles, stage):
        precision = 1 + 4 * stage.temperature
        noise = rng.standard_normal(len(particles)) / np.sqrt(precision)
        particles[:] = self.rows(-36 * stage.temperature / precision + noise)

    def _pass_the_gates(self, pair, sweep):
        if (pair, sweep) == (3, 3) and not (self.folder / "entered").exists():
            (self.folder / "entered").touch()
            while not (self.folder / "leave").exists():
                time.sleep(0.01)


def threads_at_work(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executing_count).values())


@pytest.fixture
def stuck(submit, tmp_path):
    """A run that was cancelled inside a long call, and the function that ends the call."""
    model = Stuck(tmp_path / "old")
    run = submit(model=model, pairs=4)
    wait_until(lambda: (model.folder / "entered").exists() and finished(run) == 3)
    run.cancel()
    yield run, (model.folder / "leave").touch
    (model.folder / "leave").touch()


def test_a_cancelled_runs_threads_leave_a_later_store_alone(
    calm, stuck, submit, client, model, store
):
    old, end_the_call = stuck
    shutil.rmtree(store)
    model.hold(0, 1)
    run = submit()
    model.wait_for(0)
    end_the_call()
    model.wait_for(0, 1)  # The old thread has ended, since its worker has taken a new pair.
    model.release(0, 1)
    result = run.result()
    assert_mean(result.pair_estimates()["x"], MEAN)
    assert bits(result) == calm
    with pytest.raises(cpm.StoreError, match="no longer this run's"):
        old.result().summary()


def test_a_cancelled_runs_threads_leave_its_resumed_store_alone(stuck, client, store):
    _, end_the_call = stuck
    assert len(cpm.resume(store, client=client, progress=False).pairs()) == 4
    before = contents(Location(store))
    assert threads_at_work(client) >= 1
    end_the_call()
    wait_until(lambda: not threads_at_work(client))
    assert contents(Location(store)) == before


def test_a_run_whose_store_is_replaced_stops(calm_result, submit, model, store):
    model.hold(2)
    run = submit(pairs=3)
    model.wait_for(2)
    other = shutil.copytree(calm_result.store, store.with_name("other"))
    before = contents(Location(other))
    store.rename(store.with_name("moved"))
    other.rename(store)
    model.release(2)
    with pytest.raises(cpm.StoreError, match="no longer this run's"):
        run.result()
    assert contents(Location(store)) == before


def test_failed_reads_during_a_resume_cost_no_row(calm, submit, client, store, monkeypatch):
    submit(pairs=PAIRS // 2).result()
    read, failures = LocalFiles.read, {"pairs/histogram/c.0.0": 4}

    def read_badly(self, key):
        if failures.get(key):
            failures[key] -= 1
            raise RuntimeError("the session is closed")
        return read(self, key)

    monkeypatch.setattr(LocalFiles, "read", read_badly)  # The scheduler is in this process.
    result = cpm.resume(store, pairs=PAIRS, client=client, progress=False)
    assert set(failures.values()) == {0}
    assert bits(result) == calm
