"""Models that fail in one pair, or that are hard to send to a worker."""

import importlib
import sys
import threading

import pytest
from scipy import stats

import cpm_dask as cpm
from tests.service.gated import PAIRS, SETTINGS, bits, codes

pytestmark = pytest.mark.filterwarnings("ignore::cpm_dask.TrustWarning")
SMALL = {"particles": 16, "adapt_particles": 64}


def test_a_pair_that_raises_is_counted_and_the_others_are_kept(client, submit, model, store, calm):
    model.spoil("raise", 7)
    result = submit().result()
    assert result.to_dict()["pairs"] == {"finished": PAIRS - 1, "cancelled": 0, "failed": 1}
    assert not result.unbiased
    message = dict(result.warnings)["pairs_failed"]
    for part in ("Pair 7", "Traceback", "_pass_the_gates", "ZeroDivisionError: the gate of pair 7"):
        assert part in message
    assert "pairs_failed" in codes(cpm.load(store))
    model.release(7)
    assert bits(cpm.resume(store, client=client, progress=False)) == calm


def test_a_run_in_which_every_pair_raises_gives_up(submit, model):
    model.spoil("raise", *range(100))
    with pytest.raises(cpm.ModelError, match=r"(?s)10 pairs failed. Pair \d+: .*ZeroDivisionError"):
        submit(pairs=100).result()


def test_a_mistake_found_before_any_pair_leaves_no_store(submit, store):
    def log_likelihood(p):
        if len(p["x"]) == 333:
            raise KeyError("only in the adaptation")
        return -(p["x"] ** 2)

    model = cpm.Model({"x": stats.norm()}, log_likelihood)
    with pytest.raises(cpm.ModelError, match="only in the adaptation"):
        submit(model=model, adapt_particles=333).result()
    assert not store.exists()


def test_a_model_from_files_that_workers_lack_runs_and_resumes_without_them(
    client, submit, store, tmp_path, monkeypatch
):
    folder = tmp_path / "code"
    folder.mkdir()
    (folder / "my_noise.py").write_text("SD = 0.5\ndef square(z): return (z / SD) ** 2")
    (folder / "my_model.py").write_text(
        "import my_noise\ndef around(y): return lambda p: -my_noise.square(p['x'] - y) / 2"
    )
    monkeypatch.syspath_prepend(folder)
    model = cpm.Model({"x": stats.norm()}, importlib.import_module("my_model").around(1.0))
    submit(model=model, pairs=2, **SMALL).result()
    spec = cpm.adapt(model, **SETTINGS | SMALL)
    for name in ("my_model", "my_noise"):
        del sys.modules[name]
        (folder / f"{name}.py").unlink()
    result = cpm.resume(store, pairs=4, client=client, progress=False)
    assert result.to_xarray()["estimate"][3, 0] == cpm.run_pair(spec, 3).estimate["x"]


def test_an_installed_package_that_workers_lack_is_named(submit, tmp_path, monkeypatch):
    folder = tmp_path / "site-packages"
    folder.mkdir()
    (folder / "only_here.py").write_text("def log_likelihood(p): return -p['x'] ** 2")
    monkeypatch.syspath_prepend(folder)
    model = cpm.Model({"x": stats.norm()}, importlib.import_module("only_here").log_likelihood)
    with pytest.raises(cpm.RunError, match=r"Worker .*No module named 'only_here'.*Install"):
        submit(model=model).result()


@pytest.mark.parametrize("cause", ["lock", "open file"])
def test_a_model_that_holds_a_lock_or_a_file_is_refused_before_any_work(submit, store, cause):
    with open(__file__) as file:
        held = threading.Lock() if cause == "lock" else file
        model = cpm.Model({"x": stats.norm()}, lambda p: -(p["x"] ** 2) * bool(held))
        with pytest.raises(
            cpm.ModelError, match=f"cannot be sent to the workers: [^.]*(.lock|{cause})"
        ):
            submit(model=model)
    assert not store.exists()
