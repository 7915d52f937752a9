"""An object store and a TLS cluster, with credentials that must show up nowhere."""

import json

import fsspec
import pytest
import xarray as xr

import cpm_dask as cpm
from cpm_dask.store.format import claim_key
from cpm_dask.store.location import Location
from tests.processes import Certificates, ObjectStore, command, fetch, wait_until
from tests.service.gated import PAIRS, SETTINGS, bits, finished

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cpm_dask.TrustWarning")]
URL = "s3://bucket/run.zarr"


@pytest.fixture
def s3(tmp_path):
    with ObjectStore(tmp_path / "moto") as server:
        yield server


def test_a_run_on_an_object_store_survives_an_outage_and_leaks_nothing(
    start_cluster, s3, model, tmp_path, calm
):
    # With its own retries turned off, botocore leaves the waiting to us.
    s3.options["config_kwargs"] = {"retries": {"max_attempts": 0}}
    cluster = start_cluster(1, threads=2, DASK_LOGGING__DISTRIBUTED="debug")
    shared = {"client": cluster.client, "storage_options": s3.options}
    model.hold(2, 3, 6, 7)
    run = cpm.submit(model, store=URL, pairs=PAIRS - 2, **shared, **SETTINGS)
    model.wait_for(2, 3)
    wait_until(lambda: len(cpm.load(URL, storage_options=s3.options).pairs()) == 2)
    with pytest.raises(cpm.StoreError, match="already holds something"):
        cpm.submit(model, store=URL, pairs=1, **shared)
    assert not Location(URL, s3.options).create(claim_key(0), b"a second driver")

    with s3.outage():
        model.release(2, 3)
        wait_until(lambda: s3.refusals > 20)
        assert (run.status()["phase"], finished(run)) == ("sampling", 2)
    model.wait_for(6, 7)
    shown = [fetch(cluster.dashboard + path) for path in ("/cpm", "/cpm.json", "/metrics")]
    shown += [repr(run), json.dumps(run.status())]
    run.cancel()
    model.release(6, 7)

    flags = ("--pairs", PAIRS, "--scheduler", cluster.address)
    resuming = command(tmp_path, "resume", URL, *flags, CPM_STORAGE_OPTIONS=json.dumps(s3.options))
    shown += [resuming.finish(), resuming.log]
    result = cpm.load(URL, storage_options=s3.options)
    assert bits(result) == calm
    # Without the options, a client leaves the reading to the scheduler.
    assert cpm.attach(cluster.client, run.name).result().to_dict() == result.to_dict()
    dataset = xr.open_zarr(URL, storage_options=s3.options, chunks=None)
    assert dataset["mean"].values.tolist() == result.summary()["mean"].tolist()

    with pytest.raises(cpm.StoreError, match="bucket does not exist") as refusal:
        cpm.submit(model, store="s3://absent/run.zarr", pairs=1, **shared)
    stored = fsspec.filesystem("s3", **s3.options).cat("bucket", recursive=True, on_error="omit")
    assert "bucket/run.zarr/run/spec.bin" in stored
    shown += [str(refusal.value), repr(result), cluster.logs, *map(str, stored.values())]
    assert "Message from" in cluster.logs  # At DEBUG, Dask logs each.
    assert [text for text in shown if s3.KEY in text or s3.SECRET in text] == []


def test_a_tls_cluster_serves_python_and_the_command_line(
    start_cluster, model, store, tmp_path, calm
):
    tls = Certificates.make(tmp_path)
    cluster = start_cluster(1, tls=tls)
    assert cluster.address.startswith("tls://127.0.0.1:")
    cpm.submit(model, client=cluster.client, store=store, pairs=3, **SETTINGS).result()
    flags = ("--pairs", PAIRS, "--scheduler", cluster.address)
    refused = command(tmp_path, "resume", store, *flags)
    refused.finish(1)
    assert "--tls-ca-file" in refused.log
    assert "Traceback" not in refused.log
    command(tmp_path, "resume", store, *flags, *tls.flags).finish()
    assert bits(cpm.load(store)) == calm
