"""A store that the first release wrote, which every later one must read.

Never make tests/data/store-v1.zarr again once format 1 is released. It came from

    cpm-dask run mixture examples/data/mixture.csv --pairs 10 --seed 1 --particles 64 --length 6 \
        --name store-v1 --store tests/data/store-v1.zarr
"""

import json
import os
import pickle
import shutil

import numpy as np
import pytest
import xarray as xr

import cpm_dask as cpm
from cpm_dask.analysis.records import FIELDS
from cpm_dask.store import format
from tests.statistical import ROOT

STORE = ROOT / "tests" / "data" / "store-v1.zarr"


def test_it_loads_whole_with_the_values_that_were_stored():
    result, stored = cpm.load(STORE), xr.open_zarr(STORE, chunks=None)
    summary = result.summary()
    assert (result.name, result.unbiased, result.settings["seed"]) == ("store-v1", True, 1)
    assert result.to_dict()["pairs"] == {"finished": 10, "cancelled": 0, "failed": 0}
    assert summary.loc["ordered[0]", "mean"] == pytest.approx(-3.1836750447227784, rel=1e-12)
    assert result.log_evidence.mean == pytest.approx(-201.0851885845786, rel=1e-12)
    for name, values in summary.items():
        np.testing.assert_allclose(values, stored[name], rtol=1e-12)
    # The traces give the records again, and each histogram is a whole distribution.
    np.testing.assert_allclose(result.pair_estimates(), stored["estimate"], rtol=1e-9)
    assert result.histogram("ordered[0]")["probability"].sum() == pytest.approx(1)


def test_its_workers_records_alone_give_the_same(tmp_path):
    copy = shutil.copytree(STORE, tmp_path / "copy")
    shutil.rmtree(copy / "marker" / "c")
    assert cpm.load(copy).to_dict() == cpm.load(STORE).to_dict()


def test_reading_never_unpickles(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (tmp_path / "sprung",)

    copy, trap = shutil.copytree(STORE, tmp_path / "copy"), pickle.dumps(Trap())
    for key in (format.MODEL, format.SPEC, format.checkpoint_key(0)):
        (copy / key).write_bytes(format.with_digest(trap))
    result = cpm.load(copy)
    for read in (result.to_xarray, result.credible_intervals, result.reestimate, result.__repr__):
        read()
    assert not (tmp_path / "sprung").exists()
    pickle.loads(trap)
    assert (tmp_path / "sprung").exists()


def test_the_manual_names_every_part():
    manual = (ROOT / "docs/reference/store.md").read_text()
    stored = xr.open_zarr(STORE, chunks=None)
    state = json.loads((STORE / format.STATE).read_text())
    roster = [f"roster.{key}" for key in state.pop("roster")]
    names = [*FIELDS, *stored.variables, *stored.attrs, *state, *roster]
    assert [name for name in names if f"`{name}`" not in manual] == []
