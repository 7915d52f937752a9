"""A likelihood that raises, hangs or kills its worker in the adaptation is shown with its draw."""

import os
import re
import sys
import threading
import time

import dask.config
import numpy as np
import psutil
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.service.client.local_cluster import start_cluster, stop_cluster
from tests.processes import wait_until

pytestmark = pytest.mark.filterwarnings("ignore::cpm_dask.TrustWarning")
#: The checks and the fingerprint do not draw so far out, and the adaptation does.
EDGE = 2.8


def failing(fault, *, vectorized):
    client_process = os.getpid()

    def log_likelihood(p):
        if os.getpid() != client_process and np.any(p["x"] > EDGE):
            fault()
        return -((p["x"] - 2) ** 2)

    return cpm.Model({"x": stats.norm()}, log_likelihood, vectorized=vectorized)


def assert_shows_the_draw(text):
    assert float(re.search(r"log_likelihood.* at x = ([\d.]*\d)", str(text))[1]) > EDGE


def waiting_on(file):
    def wait():
        while file.exists():
            time.sleep(0.02)

    file.touch()
    return wait


def test_a_call_that_raises(client):
    with pytest.raises(cpm.ModelError, match="ZeroDivisionError") as error:
        cpm.submit(failing(lambda: 1 / 0, vectorized=True), pairs=2, seed=1, client=client).result()
    assert_shows_the_draw(error.value)


@pytest.mark.slow
def test_a_call_that_hangs_is_shown_then_given_up_and_can_be_resumed(client, store, tmp_path):
    model = failing(waiting_on(gate := tmp_path / "gate"), vectorized=False)
    try:
        with dask.config.set({"cpm.call-patience": "5s"}):
            run = cpm.submit(model, pairs=2, seed=1, particles=16, client=client, store=store)
        assert_shows_the_draw(wait_until(lambda: run.status()["waiting_for"]))
        with pytest.raises(cpm.ModelError, match=r"has not returned.*cpm.call-patience") as error:
            run.result()
    finally:
        gate.unlink()
    assert_shows_the_draw(error.value)
    assert len(cpm.resume(store, client=client, progress=False).pairs()) == 2


@pytest.mark.slow
def test_a_deadline_does_not_wait_for_a_call(tmp_path):
    model = failing(waiting_on(tmp_path / "gate"), vectorized=True)
    run = cpm.submit(model, budget="8s", seed=1, workers=1, dashboard_address="127.0.0.1:0")
    with pytest.raises(cpm.ModelError, match=r"draws, with x from .* and the budget is spent"):
        run.result()


@pytest.mark.slow
def test_a_call_that_kills_its_worker(store):
    client = start_cluster(1, "127.0.0.1:0")
    try:
        model = failing(lambda: os._exit(1), vectorized=True)
        with pytest.raises(cpm.ModelError, match="kills its worker") as error:
            cpm.submit(model, pairs=2, seed=1, client=client, store=store).result()
    finally:
        stop_cluster(client)
    assert_shows_the_draw(error.value)


def hanging_in_one_pair(folder, wait):
    """Its calls for pair 2 wait, while the folder has a gate."""
    client_process = os.getpid()
    (folder / "gate").touch()

    def log_likelihood(p):
        frame = sys._getframe()
        while frame and frame.f_code.co_name != "_compute":
            frame = frame.f_back
        is_held = frame and frame.f_locals["index"] == 2 and (folder / "gate").exists()
        if is_held and os.getpid() != client_process:
            (folder / "worker").write_text(str(os.getpid()))
            wait()
        return -((p["x"] - 2) ** 2)

    return cpm.Model({"x": stats.norm()}, log_likelihood)


def spin():
    while True:
        pass


def block():
    threading.Event().wait()


SMALL = {"seed": 1, "particles": 16, "adapt_particles": 64, "reference": "prior", "progress": False}


@pytest.mark.slow
@pytest.mark.parametrize("wait", [spin, block])
def test_a_pair_that_hangs_fails_and_the_only_thread_goes_on(wait, start_cluster, store, tmp_path):
    client, model = start_cluster().client, hanging_in_one_pair(tmp_path, wait)
    with dask.config.set({"cpm.call-patience": "3s"}):
        result = cpm.estimate(model, pairs=6, client=client, store=store, **SMALL)
    assert (len(result.pair_estimates()), result.unbiased) == (5, False)
    (address,) = client.nthreads()
    message = dict(result.warnings)["pairs_failed"]
    assert re.search(f"Pair 2: log_likelihood at .* x .* on worker {address}, has not", message)
    (tmp_path / "gate").unlink()
    calm = cpm.estimate(model, pairs=6, client=client, **SMALL)
    assert cpm.resume(store, client=client, progress=False).to_dict() == calm.to_dict()


@pytest.mark.slow
def test_a_deadline_reports_a_pair_that_hangs_and_the_worker_is_then_restarted(tmp_path):
    client, model = start_cluster(1, "127.0.0.1:0"), hanging_in_one_pair(tmp_path, block)
    try:
        cpm.estimate(model, pairs=2, client=client, **SMALL)  # It compiles.
        with dask.config.set({"cpm.call-patience": "12s"}):
            result = cpm.estimate(model, budget="10s", client=client, **SMALL)
        assert re.search("Pair 2: .* the budget is spent", dict(result.warnings)["pairs_failed"])
        wait_until(lambda: not psutil.pid_exists(int((tmp_path / "worker").read_text())))
        assert len(cpm.estimate(model, pairs=2, client=client, **SMALL).pairs()) == 2
    finally:
        stop_cluster(client)
