"""The docs' recipe for batch queues, on dask-jobqueue's local back end."""

import re

import pytest

import cpm_dask as cpm
from cpm_dask.service.pickling import pack
from tests.processes import Process
from tests.service.gated import PAIRS, SETTINGS, bits
from tests.statistical import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cpm_dask.TrustWarning")]

#: What the recipe's own words stand for here. Only the queue and the network differ.
OPENING = """
import pickle
import dask_jobqueue, dask_jobqueue.local

model, settings = pickle.loads(open("model.pickle", "rb").read())

def on_loopback(interface, job_script_prologue, scheduler_options, worker_extra_args, **options):
    scheduler_options |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    worker_extra_args += ["--host", "127.0.0.1", "--no-dashboard"]
    return dask_jobqueue.local.LocalCluster(
        scheduler_options=scheduler_options, worker_extra_args=worker_extra_args, nanny=False,
        **options,
    )

dask_jobqueue.SLURMCluster = on_loopback
"""


def test_the_recipe_gives_the_bits_of_any_other_cluster(model, tmp_path, store, calm):
    page = (ROOT / "docs" / "guides" / "clusters.md").read_text("utf-8")
    (recipe,) = re.findall(r"```text\n([^`]*SLURMCluster\([^`]*)```", page)
    recipe = recipe.replace('budget="2h"', "**settings").replace(
        "maximum_jobs=25", "maximum_jobs=1"
    )
    recipe = re.sub(r"cores=\d+,\s+processes=\d+", "cores=1, processes=1", recipe)
    (tmp_path / "model.pickle").write_bytes(pack((model, SETTINGS | {"pairs": PAIRS})))
    (tmp_path / "script.py").write_text(OPENING + recipe.replace("/scratch/me", str(tmp_path)))
    with Process(tmp_path, "script.py") as script:
        try:
            script.finish()
        finally:
            script.signal_group(9)
    assert bits(cpm.load(store)) == calm
