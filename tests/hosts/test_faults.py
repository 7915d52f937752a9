"""One run that meets every fault in turn, across a network, under TLS and with a real S3 server."""

import json
import runpy
import time

import pytest

from cpm_dask.store.run_writer import HEARTBEAT
from tests.hosts import network
from tests.hosts.bed import HOSTS, SETTINGS, Bed
from tests.local import result_locally

pytestmark = pytest.mark.slow
PAIRS, STORE = 300, "s3://bucket/run.zarr"


@pytest.fixture
def bed(tmp_path):
    if not network.can_be_made():
        pytest.skip("Network namespaces cannot be made here, so no test across hosts has run.")
    with network.Network(tmp_path, HOSTS) as hosts:
        yield Bed(hosts, PAUSE="0.4")


def test_no_fault_loses_a_finished_pair_or_changes_a_bit(bed, tmp_path):
    client = bed.run_model(STORE, f"--pairs={PAIRS}", "--name=a")
    client.wait_for(lambda: "a" in json.loads(bed.command("status", "--json").finish()))
    counts = [0]

    def goes_on(pairs=4):
        """The first answer has all that had finished before, and then more finish."""
        status = bed.status("a")
        first = status["pairs"]["finished"]
        assert first >= counts[-1]
        while status["pairs"]["finished"] < first + pairs:
            assert status["phase"] in ("adapting", "tuning", "sampling"), status
            status = bed.status("a")
        counts.append(status["pairs"]["finished"])

    goes_on()
    with bed.network.cut_off("worker1"):
        goes_on(12)
        before = (calls := tmp_path / "worker1" / "calls").stat().st_size
    bed.scheduler.wait_for(lambda: calls.stat().st_size > before)
    client.destroy()
    goes_on()
    with bed.network.delayed(0.05):
        goes_on()
    with bed.network.throttled("1mbit"):
        goes_on()
    bed.objects.destroy()
    time.sleep(30)
    bed.start_objects()
    goes_on()
    time.sleep(2 * HEARTBEAT)
    for unit in (bed.scheduler, *bed.workers):
        unit.destroy()
    kept = json.loads(bed.command("summary", STORE, "--json", has_scheduler=False).finish())
    assert counts[-1] <= kept["pairs"]["finished"] < PAIRS
    bed.start_cluster()
    resumed = bed.command("resume", STORE, "--json")
    calm = result_locally(runpy.run_path(str(bed.model_file))["model"], PAIRS, **SETTINGS)
    assert json.loads(resumed.finish()) == calm.to_dict()
