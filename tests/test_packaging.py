"""Installed outside the checkout, with only its declared dependencies, it runs the main job."""

import json
import os
import subprocess
import sys
import venv
import zipfile

import pytest

from tests.cli.test_run import FAITHFUL, assert_agrees
from tests.statistical import ROOT

pytestmark = pytest.mark.slow


def test_a_wheel_and_a_git_url_each_run_the_main_job(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command):
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    assert "cpm_dask/py.typed" in zipfile.ZipFile(wheel).namelist()
    venv.create(tmp_path / "venv", with_pip=True)
    pip, program = (tmp_path / "venv" / "bin" / name for name in ("pip", "cpm-dask"))
    flags = ["--pairs", "30", "--seed", "1", "--workers", "1", "--dashboard-address", "127.0.0.1:0"]
    for number, source in enumerate([wheel, f"git+{ROOT.as_uri()}"]):
        run(pip, "install", "--no-compile", source)
        store = f"run-{number}.zarr"
        answer = run(program, "run", *FAITHFUL, *flags, "--store", store, "--json")
        assert_agrees(json.loads(answer), "faithful")
        run(program, "report", store, "-o", f"{store}.html")
        assert "ordered[0]" in (tmp_path / f"{store}.html").read_text()
        run(pip, "uninstall", "--yes", "cpm-dask")
