"""Chains that start in separate modes, and never meet."""

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from tests.processes import wait_until


def stuck():
    """A tenth of the mass is below 0. The move redraws x on its own side."""

    def redraw(side, size):
        return {"x": np.sign(side["x"]) * size}

    def move(rng, p, temperature):
        return redraw(p, rng.random(len(p["x"])))

    def coupled_move(rng, first, second, temperature):
        size = rng.random(len(first["x"]))
        return redraw(first, size), redraw(second, size)

    return cpm.Model(
        {"x": stats.uniform(-1, 2)},
        lambda p: np.where(p["x"] < 0, 0.0, np.log(9)),
        move=move,
        coupled_move=coupled_move,
    )


@pytest.mark.slow
def test_a_cancelled_pair_that_was_still_apart_withdraws_the_guarantee(client, tmp_path):
    window = {"burn_in": 1, "length": 5, "lag": 1, "max_steps": 10**7}
    store = tmp_path / "run.zarr"
    run = cpm.submit(
        stuck(), pairs=99, client=client, store=store, seed=1, method="custom", **window
    )
    try:
        wait_until(lambda: "pairs_still_apart" in str(run.status()["warnings"]))
    finally:
        run.cancel()
    result = cpm.load(store)
    assert "pairs_still_apart" in dict(result.warnings)
    assert (result.trusted, result.unbiased) == (False, False)


@pytest.mark.slow
def test_the_pilot_notices_them_too():
    spec = cpm.adapt(stuck(), seed=1, method="custom", adapt_particles=500, length=5)
    assert "pilot_never_met" in dict(spec.schedule.doubts)
