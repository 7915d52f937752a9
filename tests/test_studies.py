import subprocess
import sys

import pytest

from tests.statistical import ROOT


@pytest.mark.slow
@pytest.mark.parametrize(("name", "couplings"), [("mixture", 15), ("horseshoe", 3), ("graph", 1)])
def test_a_study_runs_at_its_quick_size(name, couplings, tmp_path):
    command = [sys.executable, ROOT / "examples" / "studies" / f"{name}.py", "--workers", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("median τ") == couplings
    assert "Integrated autocorrelation time" in (tmp_path / f"{name}-study.html").read_text()
