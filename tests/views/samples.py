"""Small runs with awkward names, made once in each test process."""

import warnings

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm

SCRIPT, TEX = "</script><script>alert(1)", "$$x$$"
NAMES = (SCRIPT, TEX, "=1+1", "a,b", "größe", "[red]x")
RUN_NAME = "<b>größe</b> $$r$$"
QUICK = {
    "particles": 16, "burn_in": 1, "length": 8, "lag": 1, "adapt_particles": 256, "seed": 1,
}  # fmt: skip
_made = {}


def awkward_model(more=0):
    """x, a shifted copy of it under each of the `NAMES`, and `more` entries of an array f."""
    statistics = {name: lambda p, n=n: p["x"] + n for n, name in enumerate(NAMES, 1)}
    if more:
        statistics["f"] = lambda p: p["x"][:, None] * np.arange(1, more + 1)
    return cpm.Model({"x": stats.norm(0, 2)}, lambda p: -2 * (p["x"] - 1) ** 2, statistics)


def quietly(model, client, store, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cpm.TrustWarning)
        return cpm.estimate(model, client=client, store=store, progress=False, **QUICK | options)


def _once(name, client, folders, model, **options):
    if name not in _made:
        _made[name] = quietly(
            model, client, folders.mktemp("run") / "run.zarr", name=name, **options
        )
    return _made[name]


@pytest.fixture
def result(client, tmp_path_factory):
    return _once(RUN_NAME, client, tmp_path_factory, awkward_model(), pairs=12)


@pytest.fixture
def wide(client, tmp_path_factory):
    """A thousand statistics."""
    return _once("wide", client, tmp_path_factory, awkward_model(993), pairs=4)


@pytest.fixture
def empty(client, tmp_path_factory):
    """The budget ended before any pair did."""
    return _once("empty", client, tmp_path_factory, awkward_model(), budget=0.001)
