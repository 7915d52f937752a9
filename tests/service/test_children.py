"""Likelihoods that start programs and pools, or that hold a handle of this process's."""

import importlib
import json
from contextlib import suppress

import psutil
import pytest

import cpm_dask as cpm
from tests.processes import command, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cpm_dask.TrustWarning")]
SMALL = {"seed": 1, "pairs": 2, "particles": 16, "adapt_particles": 64, "reference": "prior"}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in SMALL.items()]
HEAD = """
import multiprocessing, os, pathlib, subprocess
from scipy import stats
import cpm_dask as cpm
HERE = pathlib.Path(__file__).parent
"""
STARTS_PROGRAMS = """
def log_likelihood(p):
    if not (note := HERE / f"{os.getpid()}.child").exists():
        subprocess.run(["echo", "from a program"], check=True)
        note.write_text(str(subprocess.Popen(["sleep", "600"]).pid))
    return -p["x"] ** 2
model = cpm.Model({"x": stats.norm()}, log_likelihood)
"""
USES_A_POOL = """
def square(x):
    return x * x
def log_likelihood(p):
    if (note := HERE / f"{os.getpid()}.pool").exists():
        return -p["x"] ** 2
    note.touch()
    with multiprocessing.Pool(1) as pool:
        return -pool.apply(square, (p["x"],))
model = cpm.Model({"x": stats.norm()}, log_likelihood)
"""
CACHES_A_HANDLE = """
import ctypes
handles = []
def log_likelihood(p):
    handles[:] = handles or [ctypes.CDLL(None)]
    return -p["x"] ** 2 * handles[0].abs(-1)
"""


def is_alive(note):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(int(note.read_text())).status() != psutil.STATUS_ZOMBIE


def run_file(folder, text, *flags):
    (folder / "own.py").write_text(HEAD + text)
    process = command(folder, "run", "own.py", "--json", *FLAGS, *flags)
    return json.loads(process.finish()), process.log


@pytest.mark.parametrize("is_embedded", [True, False])
def test_programs_print_no_json_and_end_with_the_run(tmp_path, is_embedded, scheduler_flags):
    flags = ["--workers=1"] if is_embedded else scheduler_flags
    answer, log = run_file(tmp_path, STARTS_PROGRAMS, *flags)
    notes = list(tmp_path.glob("*.child"))
    assert (answer["pairs"]["finished"], "from a program" in log, len(notes) > 1) == (2, True, True)
    wait_until(lambda: not any(map(is_alive, notes)), 20)


def test_a_pool_can_call_the_models_own_functions(tmp_path):
    assert run_file(tmp_path, USES_A_POOL, "--workers=1")[0]["pairs"]["finished"] == 2
    assert len(list(tmp_path.glob("*.pool"))) == 2


def test_a_module_with_a_handle_runs_where_workers_can_import_it(client, tmp_path, monkeypatch):
    (tmp_path / "with_handle.py").write_text(HEAD + CACHES_A_HANDLE)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("with_handle")
    model = cpm.Model({"x": module.stats.norm()}, module.log_likelihood)
    with pytest.raises(cpm.RunError, match=r"No module named 'with_handle'.*PYTHONPATH"):
        cpm.submit(model, client=client, **SMALL).result()
    assert len(cpm.submit(model, workers=1, **SMALL).result().pairs()) == 2
