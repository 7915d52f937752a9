"""In a real kernel: the tutorial, live progress, and an interrupt."""

import json
import re

import nbformat
import numpy as np
import pandas as pd
import pytest
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient
from scipy import stats

from tests.benchmarks.imported_answers import quadrature
from tests.statistical import ROOT, reference

TUTORIAL = ROOT / "examples" / "tutorial.ipynb"
FROM_PYMC = ROOT / "examples" / "pymc.ipynb"
FROM_BAMBI = ROOT / "examples" / "bambi.ipynb"


@pytest.fixture(autouse=True)
def private_folders(monkeypatch, tmp_path):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))


@pytest.mark.parametrize("path", [TUTORIAL, FROM_PYMC, FROM_BAMBI], ids=lambda path: path.name)
def test_a_notebook_is_stored_without_outputs(path):
    cells = nbformat.read(path, 4).cells
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.slow
def test_the_tutorial_runs_and_is_right(tmp_path):
    notebook = nbformat.read(TUTORIAL, 4)
    notebook.cells.append(
        nbformat.v4.new_code_cell("import json; print(json.dumps(kept.to_dict()))")
    )
    NotebookClient(notebook, timeout=500, resources={"metadata": {"path": tmp_path}}).execute()
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]

    def shown(source, kind="text/html"):
        return [
            o.data[kind]
            for cell in cells
            if source in cell.source
            for o in cell.outputs
            if "data" in o
        ]

    progress, table = shown("cpm.estimate(")
    assert "12 of 12" in progress
    assert (progress + table).count('class="head"') == 1
    assert "not a credible interval" in table
    assert [page[:7] for page in shown(".plot(")] == ["<iframe"] * 5
    assert "/cpm" in shown("cpm.submit(")[0]
    assert shown(".abs().max()", "text/plain") == ["np.float64(0.0)"]
    answer, truth = json.loads(cells[-1].outputs[0].text), reference("eight_schools")["estimates"]
    assert answer["pairs"]["finished"] == 24
    for name in ("mu", "tau"):
        found = answer["estimates"][name]
        assert abs(found["mean"] - truth[name]["mean"]) < 4 * found["mcse"]


@pytest.mark.extras
def test_the_bambi_notebook_ranks_its_models_and_predicts_as_least_squares_does():
    notebook = nbformat.read(FROM_BAMBI, 4)
    last = (
        "print(json.dumps([list(comparison.index), mean.mean(('chain', 'draw')).values.tolist()]))"
    )
    notebook.cells.append(nbformat.v4.new_code_cell(f"import json; {last}"))
    resources = {"metadata": {"path": FROM_BAMBI.parent}}
    NotebookClient(notebook, timeout=500, resources=resources).execute()
    ranking, predicted = json.loads(notebook.cells[-1].outputs[-1].text)
    table = pd.read_csv(ROOT / "examples/data/diabetes.csv")
    line = np.linalg.lstsq(table[["bmi", "bp", "s5"]].assign(one=1), table["y"])[0]
    assert ranking == ["three", "one"]
    np.testing.assert_allclose(predicted, line[3] + line[0] * np.linspace(-2, 3, 21), atol=0.01)


@pytest.mark.extras
def test_the_pymc_notebook_draws_its_plots_and_has_the_right_bayes_factor():
    notebook = nbformat.read(FROM_PYMC, 4)
    notebook.cells.append(nbformat.v4.new_code_cell("print(comparison.to_json())"))
    resources = {"metadata": {"path": FROM_PYMC.parent}}
    NotebookClient(notebook, timeout=500, resources=resources).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
    found, table = json.loads(outputs[-1].text), pd.read_csv(ROOT / "examples/data/diabetes.csv")
    for name, columns in {"with bp": ["bmi", "s5", "bp"], "without": ["bmi", "s5"]}.items():
        truth = quadrature(
            table["y"].to_numpy(), table[columns].to_numpy(), {"sigma": (stats.halfnorm(), 0.5, 1)},
            lambda sigma, size=len(columns): (np.ones(size), sigma), lambda *_: {},  # noqa: B008
        )["log_evidence"]  # fmt: skip
        assert abs(found["log_evidence"][name] - truth) < 4.5 * found["log_evidence_mcse"][name]


_ENDLESS = """
import cpm_dask as cpm
from scipy import stats
model = cpm.Model({"x": stats.norm()}, lambda p: -p["x"] ** 2)
result = cpm.estimate(
    model, budget="1h", particles=16, burn_in=1, length=20, lag=1, store="run.zarr",
    workers=1, dashboard_address="127.0.0.1:0",
)
print("kept", len(result.pairs()), len(cpm.load("run.zarr").pairs()))
"""


@pytest.mark.slow
def test_progress_is_live_and_an_interrupt_keeps_what_has_finished(tmp_path):
    manager, kernel = start_new_kernel(startup_timeout=120, cwd=str(tmp_path))
    seen, printed = [], []

    def watch(message):
        content = message["content"]
        printed.append(content.get("text", ""))
        if message["msg_type"] == "update_display_data" and max(seen, default=0) < 3:
            if "pairs finished" not in (shown := content["data"]["text/plain"]):
                return
            seen.append(int(re.search(r"(\d+) pairs finished", shown)[1]))
            if seen[-1] >= 3:
                manager.interrupt_kernel()

    try:
        reply = kernel.execute_interactive(_ENDLESS, output_hook=watch, timeout=300)
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel()
    assert reply["content"]["status"] == "ok", reply["content"].get("traceback")
    returned, stored = map(int, re.search(r"kept (\d+) (\d+)", "".join(printed)).groups())
    assert returned == stored >= seen[-1] >= 3
