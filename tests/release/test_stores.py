"""Stores that earlier releases wrote, which every later one must read whole.

Each archive in tests/data/stores has a store, and the `answers` that its own release gave for it.
Never make one again once its format is released.
"""

import json
import os
import pickle
import platform
import shutil
import zipfile

import numpy as np
import pytest
import scipy
import xarray as xr

import cpm_dask as cpm
from cpm_dask.service.fingerprint import require_fingerprint
from cpm_dask.store import format
from tests.local import result_locally
from tests.release.answers import answers, assert_includes
from tests.statistical import ROOT

ARCHIVES = ROOT / "tests" / "data" / "stores"
every_store = pytest.mark.parametrize("name", sorted(path.stem for path in ARCHIVES.glob("*.zip")))
PLOTS = "estimates histogram convergence variance_time meeting_times total_variation lanes"
pytestmark = pytest.mark.filterwarnings("ignore:.few_pairs:cpm_dask.TrustWarning")


def unpack(name, folder):
    with zipfile.ZipFile(ARCHIVES / f"{name}.zip") as archive:
        archive.extractall(folder)
    return folder / "run.zarr"


@every_store
def test_it_gives_the_numbers_that_its_release_gave(name, tmp_path):
    store = unpack(name, tmp_path)
    pinned, result = json.loads((tmp_path / "answers.json").read_text()), cpm.load(store)
    assert_includes(answers(result, tmp_path), pinned)
    np.testing.assert_allclose(xr.open_zarr(store, chunks=None)["mean"], result.summary()["mean"])
    assert result.name in repr(result)

    shutil.rmtree(store / "marker")  # The workers' own records are enough.
    assert cpm.load(store).to_dict() == result.to_dict()


@pytest.mark.slow
@every_store
def test_it_is_plotted_and_reported(name, tmp_path):
    result = cpm.load(unpack(name, tmp_path))
    kinds, binned = PLOTS.split(), result.credible_intervals().dropna().index[0]
    kinds += ["temperatures"] * ("direct" not in name) + ["edges", "graph"] * ("graph" in name)
    for kind in kinds:
        assert result.plot(kind, binned if kind == "histogram" else None).references()
    result.report(tmp_path / "report.html")
    assert binned in (tmp_path / "report.html").read_text()
    assert binned in result._repr_html_()


@pytest.mark.filterwarnings("ignore:.few_sweeps:cpm_dask.TrustWarning")
def test_a_store_of_many_fits_gives_the_numbers_that_its_release_gave(tmp_path):
    results = cpm.load(unpack("fits/format-3", tmp_path))
    pinned = json.loads((tmp_path / "answers.json").read_text())
    assert list(results) == ["north", ("south", 2), "broken"]
    assert_includes(results.to_dict(), pinned["all"])
    assert_includes(answers(results["north"], tmp_path), pinned["north"])


def test_format_1_says_that_it_has_no_draws(tmp_path):
    result = cpm.load(unpack("format-1-model", tmp_path))
    for ask in (result.draws, result.to_arviz, lambda: result.expect({"one": len})):
        with pytest.raises(cpm.InputError, match="format 1, which keeps no draws"):
            ask()


def test_reading_never_unpickles(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (tmp_path / "sprung",)

    store, trap = unpack("format-1-model", tmp_path), pickle.dumps(Trap())
    for key in (format.MODEL, format.SPEC, format.checkpoint_key(0)):
        (store / key).write_bytes(format.with_digest(trap))
    result = cpm.load(store)
    for read in (result.to_xarray, result.credible_intervals, result.reestimate, result.__repr__):
        read()
    assert not (tmp_path / "sprung").exists()
    pickle.loads(trap)
    assert (tmp_path / "sprung").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model", "density", "mixture"])
def test_a_stored_model_of_format_2_loads_and_is_the_same_model(name, tmp_path):
    store = unpack(f"format-2-{name}", tmp_path)
    result, made_with = cpm.load(store), xr.open_zarr(store, chunks=None).attrs["versions"]
    now = platform.python_version_tuple()[:2], scipy.__version__
    if now != (tuple(made_with["python"].split(".")[:2]), made_with["scipy"]):
        pytest.skip("The pickle holds the bytecode of another Python, or objects of another SciPy.")
    packed, expected = pickle.loads((store / format.MODEL).read_bytes()[32:])
    model = pickle.loads(packed)
    require_fingerprint(model, expected)
    again, before = result_locally(model, 16, seed=2).summary(), result.summary()
    errors = np.hypot(again["mcse"], before["mcse"])
    assert (np.abs(again["mean"] - before["mean"]) <= 5 * errors).all()
