"""A likelihood that raises, hangs or kills its worker in the adaptation is shown with its draw."""

import os
import re
import time

import dask.config
import numpy as np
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
